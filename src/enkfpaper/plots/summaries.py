"""The overview of all errors, and the picture of vorticity."""

import textwrap
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from enkfpaper.claims.judge import error_name
from enkfpaper.claims.paper import FIGURES, FREE_RUN
from enkfpaper.describe import describe, describe_inflation, describe_observations
from enkfpaper.files import settings_of
from enkfpaper.models.navier_stokes import NavierStokes
from enkfpaper.plots import style
from enkfpaper.plots.scenario import ERROR_LABELS

LINES = ((style.VERMILION, "--"), (style.BLUE, "-"), (style.GREEN, "-"), (style.PURPLE, "-."))


def _label(name: str, scores: xr.Dataset) -> str:
    if name not in FIGURES:
        return textwrap.fill(name, 45)
    settings = settings_of(scores)
    words = f"{describe_observations(settings)}, {describe_inflation(settings)}"
    return f"Fig. {FIGURES[name].number}: {'free run' if name == FREE_RUN else words}"


def overview_figure(scores: Mapping[str, xr.Dataset]) -> Figure:
    groups: dict[str, list[str]] = {}
    for name in scores:
        if name != FREE_RUN or len(scores) == 1:
            groups.setdefault(error_name(scores[name]), []).append(name)
    height = 3.4 + 0.17 * max(map(len, groups.values()))
    figure = style.new_figure("The relative error in each experiment", height)
    row = style.panels(figure, len(groups), 2, sharey=True)
    for axes, (error, names) in zip(row, groups.items(), strict=True):
        if FREE_RUN in scores and FREE_RUN not in names:
            free = scores[FREE_RUN]
            axes.plot(
                free["time"], free[error], ":", color=style.GREY, label=_label(FREE_RUN, free)
            )
        for i, name in enumerate(names):
            colour, dashes = LINES[i % 4][0], LINES[(i + i // 4) % 4][1]
            series = scores[name]["time"], scores[name][error]
            axes.plot(*series, dashes, color=colour, label=_label(name, scores[name]))
        style.shade_thresholds(axes)
        title = "Discrete time" if error == "relative_error" else "Continuous time"
        axes.set(title=title, xlabel="time", ylabel=ERROR_LABELS[error])
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2))
    style.log_scale(row[0])
    return figure


def vorticity_figure(title: str, run: xr.Dataset, truth: xr.Dataset) -> Figure:
    settings = settings_of(run)
    model = NavierStokes(grid=settings["model"]["grid"], forcing=0)
    true, estimate = model.to_vorticity([truth["truth"][-1], run["mean"][-1]])
    heading = f"{title}: vorticity at t = {float(run['time'][-1]):g}\n{describe(settings)}"
    figure = style.new_figure(heading, height=3.9)
    row = style.panels(figure, 3, 3, sharey=True)
    half_cell = 1 / model.grid
    fields = {"Truth": true, "Ensemble mean": estimate, "Mean − truth": estimate - true}
    for axes, (name, field) in zip(row, fields.items(), strict=True):
        limit = np.abs(field if axes is row[2] else [true, estimate]).max()
        image = axes.imshow(
            field.T,
            origin="lower",
            extent=(-half_cell, 2 - half_cell, -half_cell, 2 - half_cell),
            cmap="RdBu_r",
            clim=(-limit, limit),
            interpolation="lanczos",
        )
        axes.set(title=name, xlabel="x₁", xticks=[0, 1], yticks=[0, 1])
        figure.colorbar(image, ax=axes, location="bottom", shrink=0.9)
    row[0].set_ylabel("x₂")
    return figure
