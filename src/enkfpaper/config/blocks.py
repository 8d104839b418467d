"""The blocks of settings that every scenario has, besides its model, observations and filter."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from enkfpaper.base.errors import ConfigError
from enkfpaper.base.numbers import Sizes, as_sizes
from enkfpaper.base.settings import Settings, optional
from enkfpaper.models.base import InitialLaw, Model


class Run(Settings):
    """At the top level, or in a scenario."""

    seed: int = Field(default=0, ge=0, description="The root of every random stream.")
    duration: float = Field(
        default=20, gt=0, description="T: a multiple of `observations.every` × `model.dt`."
    )
    model_noise: Sizes = optional(
        0, "σ in du = F dt + σ dW, or one for each component; in the truth and the members."
    )


class Initial(Settings):
    """The Gaussian laws at time 0. Null means the model's own; a deviation may be a list."""

    centre: list[float] | None = Field(default=None, description="The mean of the truth's law.")
    truth_std: Sizes | None = Field(default=None, description="The truth about the centre.")
    spin_up: int = Field(
        default=0, ge=0, le=10**7, description="Steps that the truth takes before time 0."
    )
    guess: Literal["near_truth", "centre"] = Field(
        default="near_truth",
        description="m_0. With `centre`, or with no truth, members are drawn like the truth.",
    )
    guess_std: Sizes | None = Field(default=None, description="m_0 about the truth.")
    member_std: Sizes | None = Field(default=None, description="The members about m_0.")
    member_factor: float = optional(1, "Multiplies the members' deviations.", ge=0)

    def law(self, model: Model) -> InitialLaw:
        """The model's law with these settings applied, as (d,) vectors."""
        given = {
            key: as_sizes(value, model.dimension, f"initial.{key}")
            for key in InitialLaw._fields
            if (value := getattr(self, key)) is not None
        }
        try:
            law = model.initial_law()._replace(**given)
            law = InitialLaw(*(np.zeros(model.dimension) + part for part in law))
        except (AttributeError, TypeError, ValueError):
            raise ConfigError(
                f"{type(model).__name__}.initial_law does not give a law for {model.dimension} "
                "components; remove it, and use the block `initial`"
            ) from None
        like_truth = self.guess == "centre" and self.member_std is None
        members = law.truth_std if like_truth else law.member_std
        return law._replace(member_std=self.member_factor * members)


class Record(Settings):
    """What a run stores beyond its means and spreads."""

    ensemble_mb: float = Field(
        default=8,
        ge=0,
        description="The most megabytes of members kept for ranks and CRPS. 0 keeps none.",
    )
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] | None = optional(
        None,
        "The levels of `quantiles` and `predicted`. By default 0.05, 0.5 and 0.95 with your own "
        "data, and none with a truth.",
    )
