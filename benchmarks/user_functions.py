"""Lorenz '63 as a plain function, beside the built-in model. Compiling is timed apart."""

import math
import time
from functools import partial

import numpy as np
from timing import median_seconds, one_core, report

from enkfpaper import twin_experiment

SETTINGS = {
    "duration": 250,
    "initial": {"centre": [1.509, -1.531, 25.46], "truth_std": 1, "guess": "centre"},
    "observations": {"every": 25, "noise": 2**0.5},
}


def plain(t, y, sigma=10.0, rho=28.0, beta=8 / 3):
    return np.array([sigma * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - beta * y[2]])


def branching(t, state, sigma=10.0, rho=28.0, beta=8 / 3):
    x, y, z = state
    if math.sqrt(x * x + y * y + z * z) > 1000:
        return [-x, -y, -z]
    return [sigma * (y - x), x * (rho - z) - y, x * y - beta * z]


def run(model, members):
    method = {"name": "enkf", "members": members, "multiplicative_inflation": 1.05}
    return twin_experiment(model=model | {"dt": 0.01}, filter=method, **SETTINGS)


MODELS = {
    "Built in": {"name": "lorenz63"},
    "A plain function": {"name": plain},
    "With `if` and `math.sqrt`": {"name": branching},
    "Plain, `vectorized: true`": {"name": plain, "vectorized": True},
    "Plain, `compile: false`": {"name": plain, "compile": False},
}


def main():
    rows = {name: {"Model": name} for name in MODELS}
    with one_core():
        run(MODELS["Built in"], 10)
        for name, model in list(MODELS.items())[:3]:
            began = time.process_time()
            run(model, 10)
            rows[name]["First run, s"] = time.process_time() - began
        for members in (10, 100):
            calls = {name: partial(run, model, members) for name, model in MODELS.items()}
            slow = {name: calls.pop(name) for name in list(MODELS)[3:]}
            seconds = median_seconds(calls, 7, time.process_time)
            seconds |= median_seconds(slow, 1, time.process_time)
            for name, row in rows.items():
                row.setdefault("First run, s", "")
                row[f"{members} members, s"] = f"{seconds[name]:.2f}"
                row[f"Over built in ({members})"] = seconds[name] / seconds["Built in"]
    report("user_functions", "Lorenz '63, 25,000 steps and 1,000 analyses", list(rows.values()))


if __name__ == "__main__":
    main()
