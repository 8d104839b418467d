"""A plain function f(t, y, ...), as for SciPy's solve_ivp, made into a model."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache, cached_property, partial
from typing import Any, ClassVar, Literal

from pydantic import Field, create_model, model_validator

from enkfpaper.base.arrays import Array
from enkfpaper.base.by_member import ByMember
from enkfpaper.base.errors import ConfigError
from enkfpaper.base.settings import annotation_for, optional
from enkfpaper.models.base import Model, rk4


class SizedModel(Model):
    """One whose state is described by its settings."""

    size: int = Field(ge=1, description="The length of y.")
    names: list[str] | None = optional(None, "The components' names, for figures.")
    positions: Any = optional(None, "For `letkf`: where each component lies.")
    periods: Any = optional(None, "For `letkf`: the lengths after which positions wrap round.")

    @property
    def dimension(self) -> int:
        return self.size

    def plotted(self, radius: float) -> dict[int, str]:
        usual, names = super().plotted(radius), self.names or []
        return {i: names[i] if i < len(names) else title for i, title in usual.items()}


class FunctionModel(SizedModel):
    """A function f(t, y, ...) of one state. Its keyword defaults are further settings."""

    formula: ClassVar[Callable[..., Any]]
    keywords: ClassVar[tuple[str, ...]]

    kind: Literal["rates", "map"] = optional(
        "rates", "`rates`: f is dy/dt, stepped by RK4. `map`: f is y(t + dt), and dt defaults to 1."
    )

    @model_validator(mode="before")
    @classmethod
    def _steps_by_one(cls, values: dict[str, Any]) -> dict[str, Any]:
        is_map = "kind" not in cls.keywords and str(values.get("kind")).lower() == "map"
        return {"dt": 1} | values if is_map else values

    @property
    def _is_map(self) -> bool:
        """A function may have a parameter of its own that is called `kind`."""
        return "kind" not in self.keywords and self.kind == "map"

    def evolve(self, ensemble: Array, steps: int, threads: int, time: float = 0.0) -> Array:
        return self.evolve_each(ensemble, steps, time, {})

    def evolve_each(
        self, ensemble: Array, steps: int, time: float, each: Mapping[str, Array]
    ) -> Array:
        """With some settings given as (members,) arrays."""
        fixed = {key: getattr(self, key) for key in self.keywords}

        def formula(u: Array, t: float) -> Array:
            call = partial(type(self).formula, t, **fixed)
            return self._by_member(call, u, each, spot=round(2 * t / self.dt))

        if self._is_map:
            for step in range(steps):
                ensemble = formula(ensemble, time + step * self.dt)
            return ensemble
        return rk4(formula, ensemble, steps, self.dt, time)

    @cached_property
    def _by_member(self) -> ByMember:
        return ByMember(type(self).__name__, self.size)


def model_class(function: Callable[..., Any]) -> type[Model]:
    """The same class for the same function. A callable dataclass may have no hash."""
    try:
        hash(function)
    except TypeError:
        return _model_class.__wrapped__(function)
    return _model_class(function)


@cache
def _model_class(function: Callable[..., Any]) -> type[Model]:
    signature = inspect.signature(function)
    try:
        taken = signature.bind_partial(0, 0).arguments
    except TypeError:
        taken = {}
    if not taken or list(taken)[1:] in (["t"], ["time"], ["dt"]):
        raise ConfigError(
            f"it takes {signature}; write it as f(t, y, ...), with the time first as for "
            "solve_ivp. If it returns the next state, also set kind: map"
        )
    fields: dict[str, Any] = {}
    keywords = []
    for key, given in signature.parameters.items():
        required = given.default is given.empty
        kind = Any if required else annotation_for(given.default)
        if key in taken or given.kind in (given.VAR_POSITIONAL, given.VAR_KEYWORD) or not kind:
            continue
        if hasattr(FunctionModel, key) or key == "name" or key.startswith("_"):
            raise ConfigError(f"its parameter {key} has a name that every model uses; rename it")
        keywords.append(key)
        if key not in ("dt", "size"):
            fields[key] = kind, ... if required else given.default
    name = getattr(function, "__name__", type(function).__name__)
    made = create_model(name, __base__=FunctionModel, __module__="user", **fields)
    made.formula, made.keywords = function, tuple(keywords)
    return made
