"""The tests' simulator as a model, and the same model as a function."""

import math
import sys
import time
from pathlib import Path

import pandas as pd
import psutil

SIMULATOR = Path(__file__).with_name("simulator.py")
ARGUMENTS = ["{input}", "{output}", "{start}", "{end}", "{rate}", "{rain}", "{fault}"]
DATA = pd.DataFrame({"time": [0, 1, 3], "a": [1.2, 0.9, 1.4], "b": [2, None, 1], "rain": [1, 2, 0]})


def command(launcher=(), **settings):
    run = [*launcher, sys.executable, "-I", "-S", str(SIMULATOR), *ARGUMENTS]
    settings = {"rate": 0.5, "rain": 0, "fault": "none"} | settings
    return {"name": "command", "run": run, "size": 2, "settings": settings}


def relax(t, y, rate=0.5, rain=0.0):
    if y[0] > 100:
        raise RuntimeError("too high")
    return rain / rate + (y - rain / rate) * math.exp(-rate)


FUNCTION = {"name": relax, "kind": "map", "size": 2}
DRIVEN = {
    "inputs": ["rain"],
    "estimate": {"rate": {"median": 0.5, "log_std": 0.3}},
    "initial": {"centre": [1, 2], "member_std": 0.5},
    "observations": {"noise": 0.3},
    "filter": {"name": "etkf", "members": 5},
}


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def survivors(calls):
    """Of the processes that the simulator logged."""
    alive = []
    for line in calls.read_text().splitlines():
        try:
            alive += [line] * (psutil.Process(int(line.split()[2])).status() != "zombie")
        except psutil.NoSuchProcess:
            continue
    return alive
