# A scenario computed in Python, with a rule of its own. Its truth, observations, scores and
# figures come from the usual rules.
use rule filter_run as every_other with:
    wildcard_constraints:
        name="every_other",
    priority: 10
    params:
        job=plan.define(
            "every_other",
            observations={"operator": "components", "components": list(range(0, 40, 2))},
        ),


ruleorder: every_other > filter_run
