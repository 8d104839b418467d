import os

import pytest
from hypothesis import settings
from workflows import Workspace

# The workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture
def workspace(tmp_path):
    return Workspace(tmp_path)
