"""Run one job of the workflow, with its progress and its errors in its log and on the terminal."""

import argparse
import gc
import json
import logging
import os
import resource
import sys
import time
import traceback
from pathlib import Path

from threadpoolctl import threadpool_limits

from enkfpaper.errors import EnkfError
from enkfpaper.pipeline.fingerprint import digest


def main(arguments: list[str]) -> int:
    gc.set_threshold(200_000)  # The imports make many objects and little garbage.
    from enkfpaper.pipeline import jobs

    parser = argparse.ArgumentParser()
    parser.add_argument("order", type=json.loads)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--log", type=Path)
    parser.add_argument("--inputs", type=Path, nargs="*")
    parser.add_argument("--outputs", type=Path, nargs="*")
    given = parser.parse_args(arguments)

    inputs = [path for path in given.inputs if path.name != ".owner"]
    files = jobs.Files(inputs, given.outputs, given.threads, digest(given.order))
    order = dict(given.order)
    stage = order.pop("stage")
    subject = order.pop("subject", None) or " ".join(dict.fromkeys([stage, given.log.stem]))
    for key in ("code", "data_digest"):  # They are there to trigger reruns.
        order.pop(key, None)

    logging.raiseExceptions = False  # On a full disk the log fails too.
    logger, terminal = logging.getLogger("enkfpaper"), logging.StreamHandler()
    terminal.setFormatter(logging.Formatter("%(who)s: %(message)s", defaults={"who": subject}))
    terminal.addFilter(lambda record: record.levelno == logging.INFO)
    logger.setLevel(logging.DEBUG)
    logger.addHandler(terminal)
    began = time.monotonic()
    try:
        logger.addHandler(logging.FileHandler(given.log, "w", encoding="utf-8"))
        logger.debug("%s: %s", subject, json.dumps(given.order))
        with threadpool_limits(1, user_api="blas"):  # The same bits on any number of cores.
            getattr(jobs, stage)(files, **order)
    except Exception as error:
        cause = str(error)
        if not isinstance(error, EnkfError):
            logger.debug(traceback.format_exc())
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{error!r} at {place.filename}, line {place.lineno}; see {given.log}"
        logger.error("error: %s: %s", subject, cause)
        print(f"error: {subject}: {cause}", file=sys.stderr)
        return 1
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    logger.debug("done in %.1f s, with at most %.0f MB", time.monotonic() - began, peak / 1e6)
    return 0


if __name__ == "__main__":
    status = main(sys.argv[1:])
    logging.shutdown()
    sys.stdout.flush()
    os._exit(status)  # All is written, so skip unloading the libraries.
