"""A whole experiment in memory, for notebooks and scripts."""

from typing import TYPE_CHECKING, Any

from enkfpaper.base.conventions import conforming
from enkfpaper.base.progress import logger
from enkfpaper.config.consistency import resolve
from enkfpaper.config.layering import as_tree
from enkfpaper.config.resuming import check_resume

if TYPE_CHECKING:
    import xarray as xr


def twin_experiment(**settings: Any) -> "xr.Dataset":
    """Simulate a truth, observe it, run a filter and score it.

    The keywords are a scenario's keys, as in config.yaml. Where that takes `file.py:name`, this
    also takes the function, class or instance. The result holds the variables of a run and of
    its scores, and `truth` at the recorded times.
    """
    from enkfpaper.stages.observations import observe
    from enkfpaper.stages.run import run_filter
    from enkfpaper.stages.truth import simulate_truth

    scenario = resolve(settings)
    check_resume(scenario)
    truth = simulate_truth(scenario) if scenario.has_truth else None
    run = run_filter(scenario, data := observe(scenario, truth))
    if truth is None:
        logger.info("read %s", data.attrs["read"])
        run.attrs["read"] = data.attrs["read"]
    return with_scores(run, truth)


def with_scores(run: "xr.Dataset", truth: "xr.Dataset | None") -> "xr.Dataset":
    """A run as Python's users get it."""
    from enkfpaper.stages.scores import score
    from enkfpaper.stages.symptoms import warn_of_symptoms

    warn_of_symptoms(run)
    scores = score(run, truth)
    if scores.sizes.get("analysis_time") != run.sizes.get("analysis_time"):  # It left out gaps.
        scores = scores.reindex(analysis_time=run["analysis_time"].to_numpy())
    # As bare variables, since they are aligned already and xarray would check each again.
    added = {name: values for name, values in scores.variables.items() if name not in run.variables}
    if truth is not None:
        added["truth"] = truth["truth"].sel(time=run["time"].to_numpy()).variable
    result = run.assign(added)
    return conforming(result.assign_attrs(kind="experiment"))


def assimilate(data: Any, **settings: Any) -> "xr.Dataset":
    """Run a filter on your own data: the path of a CSV or netCDF file, a DataFrame or a Dataset.

    The keywords and the result are those of `twin_experiment`, less what needs a truth. With no
    `duration`, the run ends with the data.
    """
    observations = as_tree(settings.get("observations"), "observations") | {"file": data}
    return twin_experiment(**{"duration": None} | settings | {"observations": observations})
