# What all rules share. For each rule, src/enkfpaper/pipeline/specs.py lists what its job reads
# and src/enkfpaper/pipeline/jobs.py has the function that it calls.
from enkfpaper.pipeline import captions
from enkfpaper.pipeline.plan import COMMAND, PARTS, Plan
from enkfpaper.theory import CHECKS

plan = Plan(LAYERS)
RESULTS = plan.results
OUT = f"{RESULTS}/{{part}}"
CAPTION = "../report/caption.rst"


report: "../report/front.rst"


wildcard_constraints:
    part="|".join(PARTS),
    name="[^/]+",


onerror:
    plan.repeat_errors()
