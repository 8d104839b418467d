"""The answers that need no more than a few lines, computed from the runs."""

from itertools import product

import numpy as np
import xarray as xr

from enkfpaper.base.arrays import Array
from enkfpaper.base.files import settings_of
from enkfpaper.base.tables import Section
from enkfpaper.models.navier_stokes import NavierStokes
from enkfpaper.paper.figures import ACCURATE, BOUNDED
from enkfpaper.paper.questions.answer import (
    Answer,
    Results,
    accurate,
    error_table,
    least_accurate,
    never_accurate,
    span,
)
from enkfpaper.studies.claim import NOT_REPRODUCED, REPRODUCED, TURNS_ON_THE_SEED, Claim, verdict_of

MEMBERS, WIDTH, GRID = "filter.members", "initial.member_factor", "model.grid"
ADDED, FACTOR = "filter.additive_inflation", "filter.multiplicative_inflation"
RADIUS, ADAPTIVE = "filter.inflation_radius", "filter.adaptive_inflation"
STATIONS, RTPS, DURATION = "observations.stations", "filter.rtps", "duration"
FILTER_NAMES = ["the paper's filter", "the LETKF"]  # In the order of the sweep's bases.
STEPS = {"five_coarse": 0.05, "five_medium": 0.025, "five_fine": 0.005}


def _yes_or_no(claim: Claim, holds: str, fails: str) -> str:
    words = {REPRODUCED: holds, NOT_REPRODUCED: fails, TURNS_ON_THE_SEED: "It depends on the seed"}
    return words.get(claim.verdict, "It is unclear")


def without_inflation(results: Results) -> Answer:
    sweep = results["start"]
    claim = never_accurate(
        "without_inflation", "without inflation the filter is always inaccurate", sweep
    )
    text = _yes_or_no(claim, "Yes, at every setting tried", "No") + "."
    if (members := least_accurate(sweep, MEMBERS)) is not None:
        best = (cut := sweep.sel({MEMBERS: members})).isel(
            {WIDTH: cut["error"].max("seed").argmin(WIDTH)}
        )
        text += (
            f" With {members} members that start {best[WIDTH].item():g} times as widely as the "
            f"paper's, every seed is accurate, with E = {span(best['error'])}."
        )
    own = sweep.sel({WIDTH: 1})
    rest = (
        f"From the paper's own start, with {span(sweep[MEMBERS], 4)} members, E is "
        f"{span(own['error'])}. There the members lie five times closer to their mean than the "
        "truth does."
    )
    labels = [f"width × {factor:g}" for factor in sweep[WIDTH].to_numpy()]
    return Answer(
        [text, rest],
        "Theorem 4.1 bounds how fast the error can grow without inflation, not that it must.",
        error_table(sweep, MEMBERS, WIDTH, "Members", labels),
        (claim,),
        (claim.verdict, members),
    )


def relaxed_and_inferred(results: Results) -> xr.Dataset:
    """The runs of RTPS and of the EnKF-N, along one dimension `kind`."""
    relaxed, inferred = results["high_rtps"], results["high_finite_size"]
    kinds = [f"{share:g}" for share in relaxed[RTPS].to_numpy()]
    parts = [
        relaxed.rename({RTPS: "kind"}).assign_coords(kind=kinds),
        inferred.expand_dims(kind=["EnKF-N"]),
    ]
    return xr.concat([part.drop_vars("scenario") for part in parts], "kind")


def _high_mode_runs(results: Results) -> dict[tuple[int, str], xr.Dataset]:
    """By the number of members and the kind of inflation."""
    runs = {}
    kinds = (("high_additive", ADDED, "α² = "), ("high_multiplicative", FACTOR, "the ETKF × "))
    for name, key, sign in kinds:
        for size, value in product(*(results[name][k].values.tolist() for k in (MEMBERS, key))):
            runs[size, f"{sign}{value:g}"] = results[name].sel({MEMBERS: size, key: value})
    newer = relaxed_and_inferred(results)
    size = settings_of(results["high_rtps"])["first_run"]["filter"]["members"]
    for kind, end in product(*(newer[k].values.tolist() for k in ("kind", DURATION))):
        title = kind if kind == "EnKF-N" else f"RTPS {kind}"
        runs[size, f"{title} up to T = {end:g}"] = newer.sel({"kind": kind, DURATION: end})
    return runs


def high_modes(results: Results) -> Answer:
    runs, claims, sentences = _high_mode_runs(results), [], []
    for size in sorted({size for size, _ in runs}):
        own = {kind: run for (members, kind), run in runs.items() if members == size}
        statement = f"inflation cannot make the high modes enough, with {size} members"
        claims.append(never_accurate(f"high_modes.{size}", statement, *own.values()))
        best = min(own, key=lambda kind: own[kind]["error"].fillna(np.inf).mean().item())
        errors = own[best]["error"]
        sentences.append(
            f"With {size} members, {_yes_or_no(claims[-1], 'No', 'Yes').lower()}. The best is "
            f"{best}, with E = {span(errors)}, which is accurate for "
            f"{(errors <= ACCURATE).sum().item()} of {errors.size} seeds."
        )
    rows = [
        [size, kind, span(run["error"]), run["diverged"].sum().item()]
        for (size, kind), run in sorted(runs.items(), key=lambda item: item[0][0])
    ]
    return Answer(
        [
            " ".join(sentences),
            "Runs end at T = 20 unless stated. Larger ensembles are another matter, which the "
            "target large_ensemble tests.",
        ],
        "Nothing: the theorems need every mode observed.",
        Section(
            "",
            f"The range of E over {errors.size} seeds.",
            ["Members", "Inflation", "E", "Blow-ups"],
            rows,
        ),
        tuple(claims),
        [claim.verdict for claim in claims],
    )


def kaplan_yorke(exponents: Array) -> float:
    """Where the sum of the (n,) descending exponents crosses 0; NaN if they end before that."""
    sums = np.append(0, exponents.cumsum())
    if sums[-1] >= 0:
        return np.nan
    whole = int(np.argmax(sums < 0)) - 1
    return whole + sums[whole] / -exponents[whole]


def members_needed(results: Results) -> Answer:
    sweep, exponents = results["members"], results["lyapunov"]["exponent"].to_numpy()
    least, tried = least_accurate(sweep, MEMBERS), sweep[MEMBERS].to_numpy()
    text = f"More than {tried.max()}, for the ETKF with everything observed."
    if least is not None:
        fewer = f", and {tried[tried < least].max()} are not" if least > tried.min() else ""
        text = f"With everything observed, {least} are enough for the ETKF on every seed{fewer}."
    text += f" The flow has {span((exponents > 0).sum(axis=1), 3)} positive Lyapunov exponents."
    labels = [f"inflation × {factor:g}" for factor in sweep[FACTOR].to_numpy()]
    return Answer(
        [
            text,
            f"The largest is {span(exponents[:, 0])}, and the Kaplan-Yorke dimension is "
            f"{span(list(map(kaplan_yorke, exponents)))}.",
        ],
        "Nothing here. Enough means locked on to the truth by mid-run, from the paper's start.",
        error_table(sweep, MEMBERS, FACTOR, "Members", labels),
        gist=least,
    )


def noise_terms(sweep: xr.Dataset) -> tuple[xr.DataArray, Array]:
    """A member's mean-square error over 2 gamma^2; and the gain's most rank, by (grid, A)."""
    settings = settings_of(sweep)["first_run"]
    ranks = []
    for grid in sweep[GRID].to_numpy():
        wavenumbers = NavierStokes(grid=grid).wavenumbers()
        low = (wavenumbers < float(sweep[RADIUS][-1].item())).sum()
        ranks.append([len(wavenumbers), low + settings["filter"]["members"] - 1])
    return sweep["member_square_error"] / (2 * settings["observations"]["noise"] ** 2), np.array(
        ranks
    )


def finer_grid(results: Results) -> Answer:
    sweep = results["grid"]
    whole, low = (sweep.isel({RADIUS: i}) for i in (0, 1))
    grids, (ratios, ranks) = sweep[GRID].to_numpy(), noise_terms(sweep)
    text = (
        f"{'Yes' if accurate(whole).all() else 'No'}. With A = α² I, E is "
        f"{span(whole['error'][0])} on grid {grids[0]}, and {span(whole['error'][-1])} on grid "
        f"{grids[-1]}. With A on the low modes alone it is {span(low['error'])} on all of them."
    )
    table = error_table(sweep, GRID, RADIUS, "Grid", [])
    rows = [
        [row[0], d, row[1], span(ratio[0], 3), rank, row[2], span(ratio[1], 3)]
        for row, (d, rank), ratio in zip(table.rows, ranks, ratios.to_numpy(), strict=True)
    ]
    columns = [
        "Grid",
        "d",
        "E, A = α² I",
        "Its noise term",
        "r + K − 1",
        "E, A on low modes",
        "Its noise term",
    ]
    return Answer(
        [
            text,
            f"A member's mean-square error, over 2γ², is {span(ratios[:, 0].T / ranks[:, 0])} "
            "times d in the "
            f"first case, and {span(ratios[:, 1].T / ranks[:, 1])} times r + K − 1 in the second.",
        ],
        "With A = α² I the mean-square error is at least 2dγ² (α² / (α² + γ²))², so it grows with "
        "the grid. With an A of rank r, each analysis adds at most 2γ² (r + K − 1), whatever d. "
        "That the error then also contracts is measured, not proved.",
        Section(
            "",
            f"{table.text} The noise term is a member's mean-square error over 2γ².",
            columns,
            rows,
        ),
        gist=bool(accurate(whole).all()),
    )


def blow_ups(sweep: xr.Dataset) -> dict[str, Array]:
    """By the kind of inflation: how many seeds overflowed at each time step."""
    counts = sweep["diverged"].sum("seed").transpose(ADAPTIVE, ADDED, "scenario").to_numpy()
    kinds = ["no inflation", f"α² = {sweep[ADDED].max().item():g}", "adaptive", "both"]
    return dict(zip(kinds, counts.reshape(4, -1), strict=True))


def boundedness(results: Results) -> Answer:
    long, five = results["horizon"], results["blow_up"]
    end, ratio = long["duration"].item(), long["norm_ratio"].max().item()
    statement = f"the nine ensembles stay bounded up to T = {end:g}"
    criterion = f"member norms ≤ {BOUNDED:g} × the truth's largest"
    claim = Claim(
        "boundedness", statement, criterion, ratio, f"{ratio:.2f} ×", verdict_of(ratio <= BOUNDED)
    )
    counts, seeds = blow_ups(five), five.sizes["seed"]
    steps = [STEPS[name] for name in five["scenario"].to_numpy()]
    plain, adaptive = counts["no inflation"], counts["adaptive"]
    text = _yes_or_no(
        claim, "In the paper's experiments, yes", "Not even in the paper's experiments"
    )
    text += (
        f": up to T = {end:g}, a member's norm is at most {ratio:.2f} times the truth's largest. "
        f"With one of five Lorenz '96 variables observed and no inflation, {plain.sum()} of "
        f"{seeds * len(steps)} runs overflow."
    )
    errors = five["rmse"].isel(scenario=-1).sel({ADAPTIVE: "True"}).median("seed").to_numpy()
    return Answer(
        [
            text,
            f"With adaptive inflation, {adaptive[0]} of {seeds} overflow at dt = {steps[0]:g}, and "
            f"{adaptive[-1]} at dt = {steps[-1]:g}. There the median RMSE is {errors[0]:.1f}, or "
            f"{errors[1]:.1f} with α² as well; the climate's own standard deviation is "
            f""
            f"{settings_of(five)['first_run']['initial']['truth_std']:g}.",
        ],
        "With everything observed, the error grows at most exponentially (Theorem 4.1), and is "
        "bounded with enough inflation (Theorem 4.2). The paper proves nothing for partial "
        "observations. A blow-up here is an overflow of the time-stepped model, and the long runs "
        "have one seed.",
        Section(
            "",
            f"Runs of {seeds} that overflowed.",
            ["dt", *counts],
            [[f"{dt:g}", *row] for dt, *row in zip(steps, *counts.values(), strict=True)],
        ),
        (claim,),
    )


def sensors_in_space(results: Results) -> Answer:
    sweep, needs = results["stations"], []
    for i, name in enumerate(FILTER_NAMES):
        side = least_accurate(sweep.isel(scenario=i), STATIONS)
        needs.append(
            f"{name} is accurate "
            + (f"from {side} × {side}" if side else "with none that we tried")
        )
    members = settings_of(sweep)["first_run"]["filter"]["members"]
    text = "Yes." if accurate(sweep).any() else "No."
    text += f" On a lattice of stations, with {members} members, {' and '.join(needs)}."
    return Answer(
        [
            text,
            f"A station gives u₁ and u₂. Accurate is E ≤ {ACCURATE} for every seed.",
        ],
        "Nothing: the theorems need every mode observed.",
        error_table(sweep, STATIONS, "scenario", "Stations along a side", FILTER_NAMES),
        gist=needs,
    )
