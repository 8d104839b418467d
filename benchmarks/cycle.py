"""The processor time of a cycle on a small problem, beside filterpy; and the smoother's growth.

Ours goes from a DataFrame to the scored result, with its likelihood, quantiles and bands. filterpy
only predicts and updates, and keeps the means and covariances.
"""

import time
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np
import pandas as pd
from timing import median_seconds, one_core, report

from enkfpaper import OnlineFilter, assimilate, twin_experiment

ROWS, MEMBERS = 5000, 50
WALK = {
    "model": {"name": "linear", "matrix": [[0]], "dt": 1},
    "model_noise": 1,
    "initial": {"centre": [0], "member_std": 1},
    "observations": {"noise": 1},
}
EKF, ENKF = {"name": "ekf"}, {"name": "enkf", "members": MEMBERS}


def record(rows):
    rng = np.random.default_rng(0)
    values = rng.normal(size=rows).cumsum() + rng.normal(size=rows)
    return pd.DataFrame({"time": np.arange(1, rows + 1), "level": values})


def ours(data, method):
    return assimilate(data, **WALK, filter=method)["mean"].to_numpy()[1:, 0]


def ours_stepped(data, method):
    f, means = OnlineFilter(**WALK, filter=method), []
    for now, value in enumerate(data["level"].to_numpy(), start=1):
        f.predict(now)
        f.update(value)
        means.append(f.mean)
    return np.ravel(means)


def filterpy(data, method):
    from filterpy.kalman import EnsembleKalmanFilter, KalmanFilter

    if method is EKF:
        peer = KalmanFilter(dim_x=1, dim_z=1)
        peer.H = np.eye(1)  # F, P, Q and R are the identity already.
    else:
        peer = EnsembleKalmanFilter(
            np.zeros(1), np.eye(1), 1, 1, MEMBERS, lambda x: x, lambda x, _: x
        )
    kept = []
    for value in data["level"].to_numpy()[:, None]:
        peer.predict()
        peer.update(value)
        kept.append((peer.x.copy(), peer.P.copy()))
    return np.ravel([mean for mean, _ in kept])


def side_by_side(title, run, method):
    data = record(ROWS)
    calls = {"ours": partial(run, data, method), "peer": partial(filterpy, data, method)}
    seconds = median_seconds(calls, rounds=5, clock=time.process_time)
    apart = np.sqrt(np.mean(np.square(calls["ours"]() - calls["peer"]())))
    return {
        "": title,
        "Ours, µs": 1e6 * seconds["ours"] / ROWS,
        f"filterpy {version('filterpy')}, µs": 1e6 * seconds["peer"] / ROWS,
        "Ours / filterpy": f"{seconds['ours'] / seconds['peer']:.2f}",
        "Means apart": f"{apart:.0e}",
    }


def lorenz96(rows, method):
    model, observations = {"name": "lorenz96", "dt": 0.05}, {"every": 1, "noise": 1}
    start = {"spin_up": 200, "guess_std": 0.2, "member_std": 0.2}
    twin_experiment(
        duration=0.05 * rows, model=model, initial=start, observations=observations, filter=method
    )


def growth(title, run):
    calls = {rows: partial(run, rows) for rows in (1000, 10_000)}
    seconds = median_seconds(calls, rounds=3, clock=time.process_time)
    times = {f"{rows:,} analyses, s": f"{seconds[rows]:.2f}" for rows in calls}
    return {"": title, **times, "Ratio": seconds[10_000] / seconds[1000]}


if __name__ == "__main__":
    whole, inflated = {"lag": "all"}, {"lag": "all", "multiplicative_inflation": 1.03}
    smoothers = {
        "Random walk, `ekf`": lambda rows: ours(record(rows), EKF | whole),
        f"Random walk, `enkf` ({MEMBERS})": lambda rows: ours(record(rows), ENKF | whole),
        "Lorenz '96, `etkf` (24, 1.03)": partial(
            lorenz96, method={"name": "etkf", "members": 24, **inflated}
        ),
    }
    cycles = [
        ("`ekf`", ours, EKF),
        (f"`enkf`, {MEMBERS} members", ours, ENKF),
        ("`ekf` in an `OnlineFilter`", ours_stepped, EKF),
    ]
    with one_core():
        if find_spec("filterpy"):
            report("filterpy", "One row", [side_by_side(*each) for each in cycles])
        else:
            print('For the peer: pip install -e ".[filterpy]"')
        report("smoother", "lag: all", [growth(*each) for each in smoothers.items()])
