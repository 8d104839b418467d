"""Check the settings for a program as the model, for workers, and for members that fail."""

from concurrent.futures import Executor

from enkfpaper.base.errors import ConfigError, brief, within
from enkfpaper.base.progress import warn
from enkfpaper.config.scenario import Scenario
from enkfpaper.filters.base import EnsembleSettings
from enkfpaper.models.command.command_line import placeholders
from enkfpaper.models.command.model import Command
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
    for key in ("model", "forecast_model"):
        if isinstance(model := getattr(scenario, key), Command):
            with within(f"{key}."):
                _check_command(model, scenario)
    if scenario.max_failed and isinstance(method := scenario.filter, EnsembleSettings):
        _warn_if_none_may_fail(scenario.max_failed, method.members)


def _check_command(model: Command, scenario: Scenario) -> None:
    estimated = () if scenario.has_truth else scenario.estimate
    model.check_placeholders([*scenario.input_names, *estimated])
    used = placeholders(model.run)
    for name in model.settings.keys() - {*used, *scenario.sensor_arguments.fixed}:
        message = f"settings.{name} does not reach the program; put {{{name}}} in model.run"
        if name in (*scenario.estimate, *scenario.input_names):
            raise ConfigError(message)
        warn(f"model.{message}")


def _warn_if_none_may_fail(share: float, members: int) -> None:
    if not Failures(share, members).tolerated:
        warn(f"max_failed = {share:g} allows none of {members} members to fail; raise it")
