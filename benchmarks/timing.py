"""Time several things in turns, so that a busy machine slows them all alike."""

import gc
import os
import statistics
import time
from contextlib import contextmanager
from pathlib import Path

SAVED = Path(__file__).parents[1] / "results/benchmarks"


def median_seconds(calls, rounds, clock=time.perf_counter):
    """After one call of each to compile and warm up."""
    times = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            gc.collect()  # So that none pays for the garbage of the one before.
            began = clock()
            call()
            times[name].append(clock() - began)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


@contextmanager
def one_core():
    """Pin this thread, and any that it starts meanwhile."""
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process, so the peer may use several cores.\n")
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def report(name, title, rows):
    """Print a table, and save it for docs/generate.py."""
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    cells = [[f"{x:.1f}" if isinstance(x, float) else str(x) for x in line] for line in lines]
    table = "".join(f"| {' | '.join(line)} |\n" for line in cells)
    print(f"{title}\n\n{table}", flush=True)
    SAVED.mkdir(parents=True, exist_ok=True)
    (SAVED / f"{name}.md").write_text(table, encoding="utf-8")
