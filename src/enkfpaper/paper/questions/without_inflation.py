"""Is the filter always inaccurate without inflation?"""

from matplotlib.figure import Figure

from enkfpaper.paper.questions import drawing
from enkfpaper.paper.questions.answer import (
    Answer,
    Results,
    error_table,
    least_accurate,
    never_accurate,
    span,
    yes_or_no,
)

MEMBERS, WIDTH = "filter.members", "initial.member_factor"


def answer(results: Results) -> Answer:
    sweep = results["start"]
    claim = never_accurate(
        "without_inflation", "without inflation the filter is always inaccurate", sweep
    )
    text = yes_or_no(claim, "Yes, at every setting tried", "No") + "."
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
        "Theorem 4.1 bounds how fast the error can grow without inflation. It does not say that "
        "the error must grow.",
        error_table(sweep, MEMBERS, WIDTH, "Members", labels),
        (claim,),
        (claim.verdict, members),
    )


def figure(title: str, results: Results) -> Figure:
    result, (axes,) = drawing.panels(title, 1)
    sweep = results["start"]
    drawing.draw_errors(
        axes, sweep, MEMBERS, "members", WIDTH, drawing.each(sweep, WIDTH, "initial width × {:g}")
    )
    return result
