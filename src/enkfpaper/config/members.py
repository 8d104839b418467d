"""Check the settings for a program as the model, for workers, and for members that fail."""

from concurrent.futures import Executor

from enkfpaper.base.errors import ConfigError, brief, within
from enkfpaper.base.progress import warn
from enkfpaper.config.scenario import Scenario
from enkfpaper.filters.base import EnsembleSettings
from enkfpaper.models.command.command_line import placeholders
from enkfpaper.models.command.model import Command
from enkfpaper.models.dynamics import is_called_for_each_member
from enkfpaper.models.each_member import Failures


def check_executor(executor: object, workers: int) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise ConfigError(
            f"executor = {brief(executor)}: give a concurrent.futures.Executor; for Dask, that is "
            "client.get_executor()"
        )
    if executor is not None and workers > 1:
        raise ConfigError(f"both workers = {workers} and executor are set; keep one")


def check_members(scenario: Scenario) -> None:
    check_executor(scenario.executor, scenario.workers)
    if scenario.executor is not None and not is_called_for_each_member(scenario.forecast_model):
        raise ConfigError(
            "executor is for a program, or a function of one state; this model steps all its "
            "members at once, so remove it"
        )
    for key in ("model", "forecast_model"):
        if isinstance(model := getattr(scenario, key), Command):
            with within(f"{key}."):
                _check_command(model, scenario)
    if isinstance(scenario.forecast_model, Command) and "program" in scenario.filter.lacks:
        raise ConfigError(
            "this filter needs the model's derivative, which a program does not give; use an "
            "ensemble method, such as etkf"
        )
    if scenario.max_failed:
        with within(f"max_failed = {scenario.max_failed:g}: "):
            _check_redrawing(scenario)


def _check_command(model: Command, scenario: Scenario) -> None:
    estimated = () if scenario.has_truth else scenario.estimate
    model.check_placeholders([*scenario.input_names, *estimated])
    used = placeholders(model.run)
    for name in model.settings.keys() - {*used, *scenario.sensor_arguments.fixed}:
        message = f"settings.{name} does not reach the program; put {{{name}}} in model.run"
        if name in (*scenario.estimate, *scenario.input_names):
            raise ConfigError(message)
        warn(f"model.{message}")


def _check_redrawing(scenario: Scenario) -> None:
    method = scenario.filter
    if not isinstance(method, EnsembleSettings) or "max_failed" in method.lacks:
        raise ConfigError("this filter cannot redraw a member; remove it, or use etkf or esmda")
    if (lag := getattr(method, "lag", None)) is not None:
        raise ConfigError(f"a redrawn member has no past for filter.lag = {lag} to correct")
    if not Failures(scenario.max_failed, method.members).tolerated:
        warn(
            f"max_failed = {scenario.max_failed:g} allows none of {method.members} members to "
            "fail; raise it, or add members"
        )
