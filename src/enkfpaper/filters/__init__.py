"""The filters, by the names that a config uses."""

from enkfpaper.base.registry import Registry
from enkfpaper.filters.base import Filter
from enkfpaper.filters.denkf import DEnKF
from enkfpaper.filters.ekf import ExtendedKalman
from enkfpaper.filters.enkf import EnKF
from enkfpaper.filters.enkf_n import FiniteSize
from enkfpaper.filters.esmda import MultipleAssimilation
from enkfpaper.filters.etkf import ETKF
from enkfpaper.filters.ienks import IterativeSmoother
from enkfpaper.filters.letkf import LETKF
from enkfpaper.filters.particle import Particle
from enkfpaper.filters.three_d_var import ThreeDVar

__all__ = ["FILTERS", "Filter"]

FILTERS: Registry[Filter] = Registry(
    Filter,
    {
        "enkf": EnKF,
        "etkf": ETKF,
        "letkf": LETKF,
        "denkf": DEnKF,
        "enkf_n": FiniteSize,
        "ienks": IterativeSmoother,
        "particle": Particle,
        "esmda": MultipleAssimilation,
        "3dvar": ThreeDVar,
        "ekf": ExtendedKalman,
    },
    "a subclass of enkfpaper.EnsembleFilter",
    keys_agree=True,
)
