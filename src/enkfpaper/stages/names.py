"""What a result's components and sensors are called, in tables and figures."""

from collections import Counter

import xarray as xr

from enkfpaper.base.files import settings_of
from enkfpaper.observing.operators import COMPONENT_INDEX


def observed_components(result: xr.Dataset) -> list[int]:
    """The component behind each sensor; empty if H does more than pick."""
    if "observed" not in result.coords or result["observed"].attrs["long_name"] != COMPONENT_INDEX:
        return []
    return result["observed"].to_numpy().ravel().tolist()


def component_names(result: xr.Dataset) -> dict[int, str]:
    """By index: the model's own name, or else that of the one column that observes it."""
    settings, indices = settings_of(result), result["component"].to_numpy().ravel().tolist()
    names = {index: f"component {index}" for index in indices}
    if "observed_name" in result.coords and (picked := observed_components(result)):
        counts, columns = Counter(picked), result["observed_name"].to_numpy().ravel().tolist()
        names |= {i: name for i, name in zip(picked, columns, strict=True) if counts[i] == 1}
    if settings["model"]["name"] == "lorenz63":
        names |= dict(enumerate("xyz"))
    names |= dict(enumerate(settings["model"].get("names") or []))
    return {index: names[index] for index in indices}


def sensor_names(result: xr.Dataset) -> list[str]:
    """In the data's own units."""
    if "observed_name" in result.coords:
        names = result["observed_name"].to_numpy().ravel().tolist()
        is_log = settings_of(result)["observations"].get("transform")
        return [name.removeprefix("log ") for name in names] if is_log else names
    if picked := observed_components(result):
        own = component_names(result)
        return [own.get(index, f"component {index}") for index in picked]
    return [f"sensor {i}" for i in range(result.sizes.get("observed", 0))]
