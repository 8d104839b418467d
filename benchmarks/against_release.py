"""Processor time beside the first release, in one run. It needs the git history.

The two run at the same time, each on one core, so that a drifting machine slows both alike. Name
the parts to run, or none for all: default, sweep, dry_run, analysis, scenarios.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from timing import report

RELEASE = "518a48e"
ROOT = Path(__file__).parents[1]
LORENZ96 = {
    "duration": 50,
    "model": {"name": "lorenz96", "dt": 0.05},
    "observations": {"every": 1, "noise": 1},
    "filter": {"members": 40},
}
INFLATIONS = [1 + i / 100 for i in range(2, 14)]
COMPILE = """
import numpy, enkfpaper
for model in enkfpaper.NavierStokes(), enkfpaper.Lorenz63(), enkfpaper.Lorenz96():
    model.advance(numpy.zeros(model.dimension))
"""
# The scripts below print their own time, which leaves out starting Python.
IN_MEMORY = f"""
import time, enkfpaper
def run(inflation, seed):
    settings = {LORENZ96} | {{"seed": seed, "record": {{"ensemble_mb": 0}}}}
    settings["filter"]["multiplicative_inflation"] = inflation
    enkfpaper.twin_experiment(**settings)
run(1.1, 0)
began = time.process_time()
for inflation in {INFLATIONS}:
    for seed in range(10):
        run(inflation, seed)
print(time.process_time() - began)
"""
ANALYSIS = """
import sys, time, numpy as np
from enkfpaper import Observation
from enkfpaper.filters.enkf import EnKF
rng = np.random.Generator(np.random.SFC64(0))
state = float(sys.argv[1]) * rng.standard_normal((1024, 960))
data = Observation(np.arange(960), np.zeros(960), 0.02, continuous=True)
enkf = EnKF(members=1024, additive_inflation=0.00025)
analyse = lambda: enkf.analyse(state, data, rng)
if not hasattr(enkf, "analyse"):  # Settings now build the method that runs.
    from enkfpaper.config.consistency import resolve
    from enkfpaper.filters.states import Ensemble
    scenario = resolve({"filter": enkf, "observations": {"time": "continuous"}})
    method = enkf.method_for(scenario.problem(state[0], state[0]))
    analyse = lambda: method.update(prior := Ensemble(state, 1024), prior, data)
calls = [
    analyse,
    lambda: rng.standard_normal(state.shape) @ (state.T @ state),
]
ticks = []
for call in calls * 40:
    began = time.process_time()
    call()
    ticks.append(time.process_time() - began)
print(*np.median(np.reshape(ticks, (-1, 2)), axis=0))
"""
SCENARIOS = """
import time, enkfpaper
enkfpaper.twin_experiment(duration=0.1)
began = time.process_time()
enkfpaper.twin_experiment(duration=10, observations={"operator": "none"})
for when, inflation in ("discrete", 0.0025), ("continuous", 0.00025):
    for operator, factor in ("full", 0), ("full", 1), ("low", 1), ("high", 1):
        enkfpaper.twin_experiment(
            duration=10,
            observations={"time": when, "operator": operator},
            filter={"additive_inflation": factor * inflation},
        )
print(time.process_time() - began)
"""


def python(tree, *arguments, config=None):
    """What it printed, and the processor time of it and all its jobs, from an empty folder."""
    environment = os.environ | {"PYTHONPATH": str(tree / "src"), "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        if config:
            Path(folder, "config.yaml").write_text(json.dumps(config))
        options = {"cwd": folder, "env": environment, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, **options)
        printed = process.stdout.read()
        _, status, used = os.wait4(process.pid, 0)
    assert status == 0, f"{arguments} failed in {tree}"
    return printed, used.ru_utime + used.ru_stime


def snakemake(tree, *arguments, config=None):
    command = ["-m", "snakemake", "--snakefile", tree / "Snakefile", "--cores", "1", *arguments]
    return python(tree, *command, config=config)[1]


def swept(values, seeds):
    sweep = {"base": "s", "vary": {"filter.multiplicative_inflation": values}, "seeds": seeds}
    return LORENZ96 | {"scenarios": {"s": {}}, "sweeps": {"w": sweep}}


def default(tree):
    return {"The default target, s": snakemake(tree)}


def sweep(tree):
    seconds = snakemake(tree, "results/sweeps/w.png", config=swept(INFLATIONS, 10))
    in_memory = float(python(tree, "-c", IN_MEMORY)[0])
    return {"A sweep of 120 runs, s": seconds, "... over the same in memory": seconds / in_memory}


def dry_run(tree):
    config = swept([1 + i / 1000 for i in range(99)], 100)
    return {"A dry run of 9,900 runs, s": snakemake(tree, "--dry-run", config=config)}


def analysis(tree):
    rows = {}
    # Early in a run the ensemble is too wide for the quickest test of stiffness.
    for stage, spread in (("settled", "0.01"), ("early", "0.02")):
        whole, floor = map(float, python(tree, "-c", ANALYSIS, spread)[0].split())
        name = f"A continuous analysis of 1024 members, {stage}, over its draws and products"
        rows[name] = whole / floor
    return rows


def scenarios(tree):
    return {"The nine scenarios in memory to T = 10, s": float(python(tree, "-c", SCENARIOS)[0])}


def side_by_side(part, old):
    """Ours is repeated for as long as the release takes, and averaged."""
    with ThreadPoolExecutor(1) as pool:
        running, ours = pool.submit(part, old), [part(ROOT)]
        while not wait([running], timeout=5).done:
            ours.append(part(ROOT))
    then = running.result()
    now = {key: statistics.mean(run[key] for run in ours) for key in then}
    return [
        {"": key, "First release": f"{then[key]:.2f}", "Now": f"{now[key]:.2f}"}
        | {"Ratio": f"{then[key] / now[key]:.2f}"}
        for key in now
    ]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (default, sweep, dry_run, analysis, scenarios)}
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        with ThreadPoolExecutor(2) as both:
            list(both.map(lambda tree: python(tree, "-c", COMPILE), (Path(old), ROOT)))
        for name in sys.argv[1:] or parts:
            report(f"release_{name}", "Processor time", side_by_side(parts[name], Path(old)))
