"""Start the process that forks a local run's jobs; `__main__.py` is its code."""

import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from enkfpaper.pipeline.launch import ENVIRONMENT, WORKER


@contextmanager
def serving(functions: set[str]) -> Iterator[None]:
    """Where forking is safe. Without a server each job starts afresh."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        if sys.platform == "linux" and functions and not os.environ.get("ENKFPAPER_NO_SERVER"):
            with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
                listener.bind(f"{folder}/jobs")
                listener.listen(4096)
                command = [*WORKER, "--serve", str(listener.fileno()), *functions]
                options: Any = {"env": os.environ | ENVIRONMENT, "pass_fds": [listener.fileno()]}
                stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, **options))
                os.environ["ENKFPAPER_SERVER"] = f"{folder}/jobs"
                stack.callback(os.environ.pop, "ENKFPAPER_SERVER")
        yield
