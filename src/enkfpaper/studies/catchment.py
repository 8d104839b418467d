"""The catchment's forecast one day ahead, beside the model alone and yesterday's value."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfpaper.base.tables import Section
from enkfpaper.studies.claim import verdict_of

if TYPE_CHECKING:
    import xarray as xr

SEEDS = 5
# The RMSE in l/s over 2013 to 2016: SPOTPY's best fit, and that of yesterday's discharge.
UNFILTERED, PERSISTENCE, TOLERANCE = 7.508, 5.59, 0.01
COVERAGE_TOLERANCE = 0.05


def unfiltered(scenario: dict[str, Any]) -> dict[str, Any]:
    """With no spread the gain is 0, so the innovations are the errors of the model alone."""
    return scenario | {"model_noise": 0, "filter": {"members": 2}}


def _rms(errors: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def catchment(run: "xr.Dataset", runs: Mapping[str, Sequence["xr.Dataset"]]) -> Section:
    """`run` is that of the example."""
    from enkfpaper.stages.coverage import coverage

    alone = _rms(runs["catchment_unfiltered"][0]["innovation_rms"])
    yesterday = _rms(np.diff(run["measured"].to_numpy()[:, 0]))
    errors = [_rms(scores["innovation_rms"]) for scores in runs["catchment"]]
    band = coverage(run)
    assert band is not None
    share, nominal = band.item(), band.attrs["nominal"]
    measured = run["measured"].to_numpy()[:, 0]
    low, high = run["predicted"].sel(time=run["row_time"]).to_numpy()[:, [0, -1], 0].T
    # Chosen by the forecast: chosen by the measurement, even a right band would miss there.
    is_flood = (high > np.quantile(high[~np.isnan(measured)], 0.9)) & ~np.isnan(measured)
    in_floods = np.mean(((low <= measured) & (measured <= high))[is_flood])
    rows = [
        [
            "The model alone",
            f"{UNFILTERED}",
            f"{alone:.3f}",
            verdict_of(abs(alone - UNFILTERED) <= TOLERANCE),
        ],
        [
            "Yesterday's discharge",
            f"{PERSISTENCE}",
            f"{yesterday:.3f}",
            verdict_of(abs(yesterday - PERSISTENCE) <= TOLERANCE),
        ],
        [
            f"The EnKF's forecast, over {len(errors)} seeds",
            "below both",
            f"{min(errors):.2f} to {max(errors):.2f}",
            verdict_of(max(errors) < min(alone, yesterday)),
        ],
        *(
            [
                f"Days within the {nominal:.0%} band{which}",
                f"{nominal:.0%} ± {100 * COVERAGE_TOLERANCE:g}",
                f"{found:.1%}",
                verdict_of(abs(found - nominal) <= COVERAGE_TOLERANCE),
            ]
            for which, found in (("", share), (", of the tenth forecast to be wettest", in_floods))
        ),
    ]
    return Section(
        "A catchment",
        "The RMSE of the daily discharge in l/s, from 2013 to 2016. The model's parameters were "
        "fitted to these same years, and the forecast knows its day's rain.",
        ["Quantity", "Reference", "Ours", "Verdict"],
        rows,
    )
