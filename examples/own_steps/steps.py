"""A job returns its output: text, a Dataset or a Figure. It reruns when this file changes."""

import numpy as np
import xarray as xr

from enkfpaper import Lorenz63, open_result


def measure(noise):
    """Stand in for an observation_model: Lorenz '63 every 0.1."""
    model, counts = Lorenz63(dt=0.01), np.arange(1, 51)
    values = np.array([model.advance([1.0, -1.0, 25.0], 10 * j) for j in counts])
    values += noise * np.random.default_rng(1).standard_normal(values.shape)
    return xr.Dataset({"observation": (["time", "sensor"], values)}, {"time": 0.1 * counts})


def last_estimate(run, digits):
    mean = open_result(run)["mean"][-1].to_numpy()
    return f"The last estimate is {mean.round(digits).tolist()}.\n"
