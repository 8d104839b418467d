"""The figures of the questions in `answers.py`."""

import numpy as np
from matplotlib.figure import Figure

from enkfpaper.paper.figures import BOUNDED, FIGURES
from enkfpaper.paper.questions import answers
from enkfpaper.paper.questions.answer import Results
from enkfpaper.paper.questions.answers import (
    ADDED,
    DURATION,
    FACTOR,
    GRID,
    MEMBERS,
    RADIUS,
    STATIONS,
    WIDTH,
)
from enkfpaper.paper.questions.drawing import draw_errors, each, legend, panels
from enkfpaper.plots import style


def without_inflation(title: str, results: Results) -> Figure:
    figure, (axes,) = panels(title, 1)
    sweep = results["start"]
    draw_errors(axes, sweep, MEMBERS, "members", WIDTH, each(sweep, WIDTH, "initial width × {:g}"))
    return figure


def high_modes(title: str, results: Results) -> Figure:
    figure, row = panels(title, 3, sharey=True)
    kinds = [
        ("high_additive", ADDED, "α² of the EnKF"),
        ("high_multiplicative", FACTOR, "inflation factor of the ETKF"),
    ]
    for axes, (name, key, label) in zip(row, kinds, strict=False):
        sweep = results[name]
        draw_errors(axes, sweep, key, label, MEMBERS, each(sweep, MEMBERS, "{} members"), 1)
    sweep = answers.relaxed_and_inferred(results)
    labels = each(sweep, DURATION, "32 members, T = {:g}")
    draw_errors(row[2], sweep, "kind", "RTPS of the ETKF; or EnKF-N", DURATION, labels, 1)
    for axes in row:
        axes.label_outer()
        axes.set_title("")
    row[1].set_title(f"Median and range over {sweep.sizes['seed']} seeds")
    return figure


def members_needed(title: str, results: Results) -> Figure:
    figure, (left, right) = panels(title, 2)
    sweep, exponents = results["members"], results["lyapunov"]["exponent"].to_numpy()
    positive = (exponents > 0).sum(axis=1)
    left.plot(
        np.arange(1, exponents.shape[1] + 1),
        exponents.T,
        color=style.BLUE,
        linewidth=0.8,
        label="one seed",
    )
    left.axhline(0, color="black", linewidth=0.6)
    left.set(title="The flow's Lyapunov spectrum", xlabel="rank", ylabel="exponent")
    for axes in (left, right):
        edges = positive.min() - 0.5, positive.max() + 0.5
        axes.axvspan(*edges, color=style.ORANGE, alpha=0.3, linewidth=0, label="positive exponents")
    legend(left)
    draw_errors(
        right,
        sweep,
        MEMBERS,
        "members of the ETKF",
        FACTOR,
        each(sweep, FACTOR, "inflation × {:g}"),
    )
    return figure


def finer_grid(title: str, results: Results) -> Figure:
    figure, (left, right) = panels(title, 2)
    sweep = results["grid"]
    labels = ["A = α² I", f"A on |m| < {float(sweep[RADIUS][-1].item()):g}"]
    draw_errors(left, sweep, GRID, "grid", RADIUS, labels)
    ratios, ranks = answers.noise_terms(sweep)
    for i, (label, bound) in enumerate(zip(labels, ["d", "r + K − 1"], strict=True)):
        colour = style.COLOURS[i]
        right.plot(sweep[GRID], ratios[:, i], "os"[i], color=colour, markersize=4, label=label)
        right.plot(sweep[GRID], ranks[:, i], ":", color=colour, label=bound)
    right.set(
        title="The noise term, for each seed",
        xlabel="grid",
        xticks=sweep[GRID],
        ylabel="a member's |e|² / 2γ²",
    )
    right.margins(x=0.06)
    style.log_scale(right)
    legend(right)
    return figure


def boundedness(title: str, results: Results) -> Figure:
    figure, (left, right) = panels(title, 2)
    long, five = results["horizon"], results["blow_up"]
    numbers = [FIGURES[name].number for name in long["scenario"].to_numpy()]
    ratios = long["norm_ratio"].to_numpy().ravel()
    left.bar(numbers, np.minimum(ratios, 2 * BOUNDED), color=style.BLUE)
    left.axhline(BOUNDED, color="black", linestyle="--", label="our limit for bounded")
    left.set(
        title=f"The flow, up to T = {long['duration'].item():g}",
        xlabel="figure",
        xticks=numbers,
        ylabel="largest member's norm / the truth's",
    )
    steps = [f"{answers.STEPS[name]:g}" for name in five["scenario"].to_numpy()]
    for i, (kind, counts) in enumerate(answers.blow_ups(five).items()):
        bars = right.bar(
            np.arange(len(steps)) + 0.2 * (i - 1.5), counts, 0.2, color=style.COLOURS[i], label=kind
        )
        right.bar_label(bars, fontsize=7)
    right.set_xticks(range(len(steps)), steps)
    right.set(
        title="Lorenz '96, one of five variables observed",
        xlabel="time step",
        ylabel=f"runs of {five.sizes['seed']} that overflow",
    )
    right.locator_params(axis="y", integer=True)
    for axes in (left, right):
        axes.margins(x=0.03, y=0.1)
        legend(axes)
    return figure


def sensors_in_space(title: str, results: Results) -> Figure:
    figure, (axes,) = panels(title, 1)
    draw_errors(
        axes,
        results["stations"],
        STATIONS,
        "stations along each side",
        "scenario",
        answers.FILTER_NAMES,
    )
    return figure
