"""Check what a user's code returned."""

from typing import Any

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError


def as_result(value: Any, shape: tuple[int, ...], source: str) -> Array:
    """What a user's code returned, as our own float64 array of this shape. A mask means NaN."""
    try:
        is_masked = isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf"
        result = np.array(value.astype(np.float64).filled(np.nan) if is_masked else value)
    except ValueError:
        result = np.array("")
    if result.dtype.kind in "biuf" and result.shape == shape:
        return result.astype(np.float64, copy=False)
    found = {"c": "complex numbers", "O": "None" if value is None else "objects"}.get(
        result.dtype.kind,
        f"the shape {result.shape}" if result.dtype.kind in "biuf" else "no array",
    )
    hint = "; transpose it" if result.shape == shape[::-1] != shape else ""
    raise ConfigError(f"{source} returned {found}: return real numbers in the shape {shape}{hint}")
