"""Filter divergence: a filter that is sure of a wrong state no longer moves towards the data."""

import math

import numpy as np
import xarray as xr

from enkfpaper.base.progress import warn

LARGEST_RATIO = 2.0  # Innovations this many times too large, beyond chance, are warned of.


def warn_of_filter_divergence(run: xr.Dataset) -> None:
    if "innovation_ratio" not in run:
        return
    ratios = run["innovation_ratio"].to_numpy()
    ratios = ratios[~np.isnan(ratios)]
    if not len(late := ratios[len(ratios) // 2 :]):
        return
    ratio, chance = np.median(late), 4 / math.sqrt(len(late) * run.sizes["observed"])
    if ratio > LARGEST_RATIO + chance:
        warn(
            f"the filter has stopped listening (filter divergence): its innovations are "
            f"{ratio:.3g} times the size that it expects; add members, inflation, initial spread "
            "or model_noise, or check the noise"
        )
