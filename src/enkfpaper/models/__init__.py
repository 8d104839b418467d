"""The dynamical models, by the names that a config uses."""

from enkfpaper.base.registry import Registry
from enkfpaper.models.base import Model
from enkfpaper.models.command.model import Command
from enkfpaper.models.function import model_class
from enkfpaper.models.kuramoto_sivashinsky import KuramotoSivashinsky
from enkfpaper.models.linear import Linear
from enkfpaper.models.lorenz63 import Lorenz63
from enkfpaper.models.lorenz96 import Lorenz96
from enkfpaper.models.navier_stokes import NavierStokes

__all__ = ["MODELS", "Model"]

MODELS: Registry[Model] = Registry(
    Model,
    {
        "navier_stokes": NavierStokes,
        "lorenz63": Lorenz63,
        "lorenz96": Lorenz96,
        "kuramoto_sivashinsky": KuramotoSivashinsky,
        "linear": Linear,
        "command": Command,
    },
    "a function f(t, y), or a subclass of enkfpaper.Model",
    from_function=model_class,
)
