"""The filters, by the names that a config uses."""

from enkfpaper.base.registry import Registry
from enkfpaper.filters.base import Filter
from enkfpaper.filters.denkf import DEnKF
from enkfpaper.filters.ekf import ExtendedKalman
from enkfpaper.filters.enkf import EnKF
from enkfpaper.filters.etkf import ETKF
from enkfpaper.filters.letkf import LETKF
from enkfpaper.filters.three_d_var import ThreeDVar

__all__ = ["FILTERS", "Filter"]

FILTERS: Registry[Filter] = Registry(
    Filter,
    {
        "enkf": EnKF,
        "etkf": ETKF,
        "letkf": LETKF,
        "denkf": DEnKF,
        "3dvar": ThreeDVar,
        "ekf": ExtendedKalman,
    },
    "a subclass of enkfpaper.EnsembleFilter",
    keys_agree=True,
)
