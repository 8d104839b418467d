"""BLAS gets one thread, since its rounding can depend on how many."""

import sys
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController


@lru_cache(maxsize=1)
def _libraries(_modules: int) -> Any:
    """Finding them takes milliseconds, and only an import can add one."""
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> Any:
    """A context manager."""
    return _libraries(len(sys.modules)).limit(limits=1)
