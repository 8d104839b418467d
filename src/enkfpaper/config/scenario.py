"""A scenario: the resolved settings of one experiment."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError, refuse_unknown_keys, within
from enkfpaper.base.numbers import Numbers, as_sizes
from enkfpaper.base.registry import Registry
from enkfpaper.config.blocks import Initial, Record, Run
from enkfpaper.config.layering import BLOCKS, DEFAULTS, KEYS, REGISTRIES, Tree, override
from enkfpaper.filters.base import Filter
from enkfpaper.filters.problem import Problem, Start
from enkfpaper.models.base import InitialLaw, Model
from enkfpaper.models.dynamics import Dynamics
from enkfpaper.models.function import FunctionModel
from enkfpaper.models.parameters import Prior
from enkfpaper.observing.observation_model import ObservationModel
from enkfpaper.observing.settings import Observations

USUAL_QUANTILES = [0.05, 0.5, 0.95]

Built = dict[tuple[Any, ...], tuple[Any, Tree]]


def _registered(registry: Registry[Any], centre: list[float], /, **block: Any) -> Any:
    """A function's size may be left to the length of `initial.centre`."""
    if centre and issubclass(registry.find(block["name"]), FunctionModel):
        block = {"size": len(centre)} | block
    return registry.build(block)


@dataclass(frozen=True)
class Scenario:
    seed: int
    duration: float
    model_noise: Numbers
    model: Model  # The truth's.
    forecast_model: Model  # The filter's: the same object, unless the config says otherwise.
    filter: Filter
    estimate: dict[str, Prior]
    initial: Initial
    observations: Observations
    record: Record

    @classmethod
    def build(cls, settings: Mapping[str, Any], built: Built | None = None) -> Self:
        """Validate each block by itself; `consistency.resolve` looks at them together.

        The points of a sweep pass the same `built`, and so share their equal blocks.
        """
        refuse_unknown_keys(settings, KEYS)
        settings, known = override(DEFAULTS, settings), {} if built is None else built

        centre: list[float] = []

        def once(key: str, make: Callable[..., Any], block: Tree) -> Any:
            if (same := (key, *block, *map(id, block.values()), len(centre))) not in known:
                with within(f"{key}." * bool(key)):
                    known[same] = make(**block), block  # The block keeps its values' ids in use.
            return known[same][0]

        top = {key: settings[key] for key in Run.model_fields if key in settings}
        parts = once("", Run, top).dump(True)
        for key, kind in BLOCKS.items():
            parts[key] = once(key, kind, settings.get(key, {}))
        if wrong := settings.get("forecast_model"):
            settings["forecast_model"] = override(settings, {"model": wrong})["model"]
        centre = parts["initial"].centre or []
        for key, registry in REGISTRIES.items():
            if block := settings.get(key):
                parts[key] = once(key, partial(_registered, registry, centre), block)
        parts.setdefault("forecast_model", parts["model"])
        parts["estimate"] = {}
        for name, prior in (settings.get("estimate") or {}).items():
            if prior is not None:
                with within(f"estimate.{name}."):
                    parts["estimate"][name] = Prior(**prior)
        if parts["observations"].file:
            parts["initial"] = parts["initial"].replace(guess="centre")
        return cls(**parts)

    @property
    def steps(self) -> int:
        return round(self.duration / self.model.dt)

    @property
    def has_truth(self) -> bool:
        return self.observations.file is None

    @property
    def lag(self) -> int | str | None:
        return self.filter.built_in_setting("lag")

    @property
    def quantile_levels(self) -> list[float]:
        if self.record.quantiles is None:
            return [] if self.has_truth else USUAL_QUANTILES
        return sorted(set(self.record.quantiles))

    @property
    def law(self) -> InitialLaw:
        return self.initial.law(self.model)

    @cached_property
    def observation_model(self) -> ObservationModel:
        law = self.law
        return self.observations.observation_model(
            self.model, np.array(law.centre), np.array(law.truth_std)
        )

    @property
    def sigma(self) -> Array | float:
        return as_sizes(self.model_noise, self.model.dimension, "model_noise")

    def problem(self, mean: Array | float, std: Array | float, threads: int = 1) -> Problem:
        """What the filter is told, given the (d,) initial law of the state."""
        means, stds = np.reshape([prior.law() for prior in self.estimate.values()], (-1, 2)).T
        inflation = self._inflation()
        return Problem(
            Dynamics(self.forecast_model, self.sigma, self.estimate, threads),
            self.observation_model,
            Start(np.append(mean, means), np.append(std, stds)),
            inflation if isinstance(inflation, float) else np.append(inflation, 0 * means),
            self.seed,
        )

    def _inflation(self) -> Array | float:
        model, radius = self.forecast_model, self.filter.built_in_setting("inflation_radius")
        key = "filter.additive_inflation"
        inflation = as_sizes(self.filter.additive_inflation, model.dimension, key)
        if radius is None:
            return inflation
        wavenumbers = model.wavenumbers()
        if wavenumbers is None or wavenumbers.min() >= radius:
            raise ConfigError(
                f"filter.inflation_radius = {radius:g}: this model has no Fourier modes within it; "
                "raise it, or give additive_inflation as a list"
            )
        return inflation * (wavenumbers < radius)

    def settings(self, whole: bool = False) -> Tree:
        """Everything, as plain values that `build` accepts. `whole` adds the idle options."""
        models = [key for key in REGISTRIES if key != "forecast_model"]
        models += ["forecast_model"] * (whole or self.forecast_model is not self.model)
        optional = {
            "model_noise": self.model_noise,
            "estimate": {name: prior.dump() for name, prior in self.estimate.items()},
        }
        return {
            "seed": self.seed,
            "duration": self.duration,
            **{key: REGISTRIES[key].describe(getattr(self, key), whole) for key in models},
            **{key: getattr(self, key).dump(whole) for key in BLOCKS},
            **{key: value for key, value in optional.items() if value or whole},
        }

    def truth_settings(self) -> Tree:
        """Only what the truth depends on. Scenarios that agree here share it."""
        everything = self.settings()
        initial = {key: everything["initial"][key] for key in ("centre", "truth_std", "spin_up")}
        keys = [key for key in ("seed", "duration", "model", "model_noise") if key in everything]
        return {key: everything[key] for key in keys} | {"initial": initial}

    def observation_settings(self) -> Tree:
        """Only what the observations and the filter's initial law depend on."""
        block = self.observations.dump()
        if self.observations.continuous:
            del block["every"]
        if self.observations.kind not in ("low", "high"):
            del block["radius"]
        return self.truth_settings() | {"initial": self.initial.dump(), "observations": block}
