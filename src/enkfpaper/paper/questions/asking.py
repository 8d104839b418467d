"""Each question's answer and figure; and the rule that no answer rests on runs that blew up."""

from collections.abc import Callable
from dataclasses import replace

from matplotlib.figure import Figure

from enkfpaper.paper.questions import (
    QUESTIONS,
    answers,
    figures,
    low_modes,
    ranking,
    staying_locked,
)
from enkfpaper.paper.questions.answer import Answer, Results
from enkfpaper.studies.claim import INCONCLUSIVE

OWN_FILES = {"low_modes": low_modes, "staying_locked": staying_locked, "ranking": ranking}


def figure(name: str, results: Results) -> Figure:
    draw = OWN_FILES[name].figure if name in OWN_FILES else getattr(figures, name)
    return draw(QUESTIONS[name].text, results)


def answer(name: str, results: Results) -> Answer:
    """It is worked out twice, with the runs that blew up as lost and as exact."""
    ask: Callable[[Results], Answer] = (
        OWN_FILES[name].answer if name in OWN_FILES else getattr(answers, name)
    )
    question, found = QUESTIONS[name], ask(results)
    used = [key for key in (*question.sweeps, *question.other_runs) if "diverged" in results[key]]
    lost = sum(int(results[key]["diverged"].sum()) for key in used)
    if not lost or question.is_about_blow_ups:
        return found
    count = f"{lost} of its {sum(results[key]['diverged'].size for key in used)} runs blew up"
    exact = {key: results[key].assign(error=results[key]["error"].fillna(0)) for key in used}
    if any(results[key]["diverged"].all() for key in used):
        measured = [f"No answer: {count}."]
    elif ask({**results, **exact}).gist != found.gist:
        measured = [
            f"No firm answer: {count}, and it would change if they had been accurate.",
            "Counting them as lost:",
            *found.measured,
        ]
    else:
        note = f"{count.capitalize()}, and the answer does not depend on them."
        return found._replace(measured=[*found.measured, note])
    claims = tuple(replace(claim, verdict=INCONCLUSIVE) for claim in found.claims)
    return found._replace(measured=measured, claims=claims)
