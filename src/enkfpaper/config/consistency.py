"""The checks that need several blocks of a scenario at once, and the limits on its size."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from enkfpaper.base.errors import ConfigError, within
from enkfpaper.config.cost import run_cost, truth_cost
from enkfpaper.config.doubts import warn_of_doubts
from enkfpaper.config.driving import check_inputs, for_trials, is_driven, try_driven
from enkfpaper.config.members import check_members
from enkfpaper.config.scenario import Built, Scenario
from enkfpaper.config.support import check_support
from enkfpaper.config.tuning import tunables
from enkfpaper.filters import FILTERS
from enkfpaper.filters.probe import probe_filter
from enkfpaper.models.coarse_noise import warn_of_coarse_noise
from enkfpaper.models.command.model import Command
from enkfpaper.models.dynamics import is_called_for_each_member
from enkfpaper.models.function import FunctionModel, is_random, option
from enkfpaper.models.parameters import check_priors
from enkfpaper.models.probe import check_dimension, probe_model
from enkfpaper.models.randomness import RNG

MAX_MEMBERS = 100_000
MAX_STEPS = 10_000_000
MAX_GIGABYTES = 256


def resolve(
    settings: Mapping[str, Any], probe: bool = True, built: Built | None = None
) -> Scenario:
    """A scenario that is ready to run, or a ConfigError."""
    scenario = Scenario.build(settings, built)
    for model in (scenario.model, scenario.forecast_model):
        check_dimension(model)
    scenario.initial.check(scenario.model, scenario.has_truth)
    _check_size(scenario)  # Before the others, because they allocate.
    model, wrong = scenario.model, scenario.forecast_model
    for key in ("dimension", "dt"):
        if getattr(wrong, key) != getattr(model, key):
            raise ConfigError(
                f"forecast_model has the {key} {getattr(wrong, key)}, and model has "
                f"{getattr(model, key)}; make them the same"
            )

    _check_times(scenario)
    check_inputs(scenario)
    check_support(scenario)
    check_members(scenario)
    _check_randomness(scenario)
    of_sensor = scenario.sensor_arguments.parameters
    with within("estimate."):
        check_priors(wrong, scenario.estimate, of_sensor)
    if scenario.has_truth:
        with within("observations.operator: "):
            scenario.observation_model.operator.for_truth(model)
    law = scenario.law
    problem = scenario.problem(law.centre, law.member_std)
    with within(f"filter {FILTERS.describe(scenario.filter)['name']} "):
        scenario.filter.check_problem(problem)
    tunables(scenario)
    if probe:
        probe_user_code(scenario)
        warn_of_doubts(scenario)
    return scenario


def ending_at(scenario: Scenario, step: int) -> Scenario:
    """With the duration that its data turned out to have."""
    # Unlike `replace`, a copy keeps the caches, so that a user's h is not tried again.
    ended = copy.copy(scenario)
    vars(ended)["duration"] = int(step) * scenario.model.dt
    _check_size(ended)
    return ended


def _check_times(scenario: Scenario) -> None:
    if scenario.duration is None and scenario.has_truth:
        raise ConfigError("duration = null means to the end of observations.file; give a number")
    one_step = scenario.model.dt, "model.dt"
    interval = (
        scenario.observations.every * scenario.model.dt,
        "the observation interval, every × dt",
    )
    units = {"duration": interval if scenario.has_truth else one_step, "horizon": one_step}
    for key, (unit, name) in units.items():
        count = (value := getattr(scenario, key) or 0) / unit
        if not math.isclose(count, round(count), rel_tol=1e-9):
            raise ConfigError(
                f"{key} = {value:.12g}: it must be a multiple of {name} = {unit:.12g}, such as "
                f"{math.ceil(count) * unit:.12g}"
            )


def _check_randomness(scenario: Scenario) -> None:
    for key in ("model", "forecast_model"):
        model = getattr(scenario, key)
        if not (isinstance(model, FunctionModel) and is_random(model)):
            continue
        if option(model, "kind") != "map" and RNG not in (
            *scenario.estimate,
            *scenario.input_names,
        ):
            raise ConfigError(
                f"{key}: {type(model).__name__} takes rng, and random rates have no meaning; "
                "return the next state and set kind: map, or use model_noise"
            )
        if option(model, "compile"):
            raise ConfigError(
                f"{key}.compile = true: a function with rng stays in Python; remove it"
            )


def probe_user_code(scenario: Scenario) -> None:
    law = scenario.law
    centre, std = np.array(law.centre), np.maximum(law.truth_std, law.member_std)
    models = {id(scenario.forecast_model): "forecast_model", id(scenario.model): "model"}
    for key in models.values():
        if isinstance(getattr(scenario, key), Command):  # One call can take minutes.
            continue
        if is_driven(model := for_trials(getattr(scenario, key), scenario), scenario):
            try_driven(model, scenario)
            continue
        is_costly = scenario.max_failed or scenario.pool.is_parallel
        if is_costly and is_called_for_each_member(model):
            continue  # It is slow, or may fail on a trial state as on any member.
        with within(f"{key}: "):
            probe_model(model, centre, std, scenario.steps or MAX_STEPS, scenario.limits)
        if scenario.noise is not None:
            warn_of_coarse_noise(model, scenario.noise.std, centre)
    with within(f"filter {type(scenario.filter).__name__}: "):
        probe_filter(scenario.filter, scenario.problem(law.centre, law.member_std))


def _check_size(scenario: Scenario) -> None:
    length = (scenario.duration or 0) + scenario.horizon
    steps = length / scenario.model.dt
    members, dimension = getattr(scenario.filter, "members", 1), scenario.model.dimension
    gigabytes = math.inf
    if max(steps, members, dimension) < 1e50:
        gigabytes = max(truth_cost(scenario).megabytes, run_cost(scenario).megabytes) / 1000
    memory = f"a job would need about {gigabytes:,.0f} GB of memory"
    if members > MAX_MEMBERS:
        raise ConfigError(f"filter.members = {members}: the limit is {MAX_MEMBERS:,}; {memory}")
    if steps > MAX_STEPS:
        name = "duration + horizon" if scenario.horizon else "duration"
        raise ConfigError(
            f"{name} = {length:g} is {steps:.3g} steps of {scenario.model.dt:g}: "
            f"the limit is {MAX_STEPS:,}; {memory}"
        )
    if gigabytes > MAX_GIGABYTES:
        raise ConfigError(
            f"{steps:.0f} steps, {members} members and dimension {dimension}: {memory}, and the "
            f"limit is {MAX_GIGABYTES} GB; lower the duration, the members or the model's size"
        )
