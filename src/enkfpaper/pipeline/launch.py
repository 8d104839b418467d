"""What a rule's shell command runs. It starts in milliseconds, so it imports nothing of ours.

It hands the job to this run's server (`__main__.py`) or, with none, as on a cluster, becomes it.
"""

import json
import os
import signal
import socket
import sys

# Whatever the user's environment says: the same bits on any number of cores, no display, no
# warning as an error, and freed arrays kept for reuse, not returned and faulted in again.
ENVIRONMENT = {
    **dict.fromkeys(["OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"),
    "MPLBACKEND": "agg",
    "PYTHONWARNINGS": "",
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}
WORKER = [sys.executable, "-P", "-m", "enkfpaper.pipeline"]  # -P: no user's file shadows a module.

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # No traceback on Ctrl-C.
    environment = os.environ | ENVIRONMENT
    server = socket.socket(socket.AF_UNIX)
    try:
        server.connect(os.environ["ENKFPAPER_SERVER"])
    except (KeyError, OSError):
        os.execve(sys.executable, [*WORKER, *sys.argv[1:]], environment)
    socket.send_fds(server, [b"."], [0, 1, 2])
    server.sendall(json.dumps([os.getcwd(), environment, sys.argv[1:]]).encode() + b"\n")  # noqa: PTH109
    status = server.recv(1)
    sys.exit(status[0] if status else "error: the job was killed; it may have run out of memory")
