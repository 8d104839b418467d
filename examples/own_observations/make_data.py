"""Stand in for an observation_model: x and z of Lorenz '63 every 0.1, with noise and gaps."""

import numpy as np
import xarray as xr

from enkfpaper import Lorenz63

rng, model = np.random.default_rng(1), Lorenz63(dt=0.01)
states = np.array([model.advance([1.0, -1.0, 25.0], 10 * j) for j in range(1, 101)])
values = states[:, [0, 2]] + 0.5 * rng.standard_normal((100, 2))
values[rng.random(values.shape) < 0.2] = np.nan
data = xr.Dataset({"observation": (["time", "sensor"], values)}, {"time": 0.1 * np.arange(1, 101)})
data.to_netcdf("measured.nc")
