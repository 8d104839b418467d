"""A short record with gaps and a repeated time, and a problem that uses most features."""

import numpy as np
import pandas as pd

from enkfpaper import EnsembleFilter


def forced(t, y, rate=1.0):
    return np.sin(t + y[::-1]) - rate * y


class Nudging(EnsembleFilter):
    def analyse(self, ensemble, observation, rng):
        self.counts["analyses"] += 1
        pull = (observation.values - observation.of(ensemble)).mean(axis=1, keepdims=True)
        return ensemble + 0.01 * pull + 0.1 * rng.standard_normal(ensemble.shape)


SETTINGS = {
    "model": {"name": forced, "size": 3, "dt": 0.1},
    "model_noise": 0.3,
    "initial": {"centre": [1, 0, -1], "member_std": 0.5},
    "estimate": {"rate": {"median": 1, "log_std": 0.2}},
    "observations": {
        "operator": "components",
        "components": [2, 0],
        "noise": [0.3, 0.2],
        "every": 7,
    },
}
INFLATED = {"multiplicative_inflation": 1.05}
FILTERS = {
    "enkf": {"name": "enkf", "members": 8, "lag": 3, **INFLATED},
    "enkf_all": {"name": "enkf", "members": 8, "lag": "all"},
    "adaptive": {"name": "enkf", "members": 3, "adaptive_inflation": True},
    "etkf": {"name": "etkf", "members": 5, "lag": "all", **INFLATED},
    "denkf": {"name": "denkf", "members": 2, "lag": 0},
    "letkf": {"name": "letkf", "members": 5, "half_width": 1, "lag": "all"},
    "ekf": {"name": "ekf", "lag": 3},
    "ekf_all": {"name": "ekf", "lag": "all", **INFLATED},
    "3dvar": {"name": "3dvar", "additive_inflation": 0.1},
    "rotated": {"name": "etkf", "members": 5, "lag": "all", "rotate": True, **INFLATED},
    "relaxed": {"name": "denkf", "members": 5, "rtps": 0.5},
    "enkf_n": {"name": "enkf_n", "confidence": 4, "members": 5},
    "ienks": {"name": "ienks", "members": 5, "window": 2, "rotate": True, **INFLATED},
    "particle": {"name": "particle", "members": 60, "resample_below": 0.6},
    "users": {"name": Nudging, "members": 4, **INFLATED},
}


def settings_for(name):
    settings = SETTINGS | {"filter": FILTERS[name]}
    if name == "letkf":
        settings["model"] = SETTINGS["model"] | {"positions": [0, 1, 2]}
    if name in ("3dvar", "adaptive"):  # A climatology is quick on a built-in model.
        settings |= {"model": {"name": "lorenz63", "dt": 0.01}, "estimate": None}
    if name == "ienks":
        settings["model_noise"] = 0
    if name == "3dvar":
        settings["filter"] = FILTERS[name] | {"climatology": 0.01}
    return settings


def measurements():
    times = [0, 0.2, 0.4, 0.6, 0.8, 1.1, 1.3, 1.6, 1.6, 1.8, 2.9, 3.1]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)) / 2, columns=["a", "b"])
    data.loc[[2, 4, 9], "a"] = data.loc[[4, 8, 9], "b"] = np.nan
    return data.assign(time=times)
