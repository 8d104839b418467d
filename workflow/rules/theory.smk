# The paper's assumptions and theorems, checked numerically.


rule theory_truth:
    """Simulate a truth on the attractor, and find the growth rate beta along it."""
    input:
        plan.inputs("theory_truth"),
    output:
        f"{OUT}theory/truth/{{name}}.nc",
    log:
        f"{OUT}logs/theory/truth/{{name}}.log",
    priority: 2
    threads: 1
    resources:
        mem_mb=plan.memory("theory_truth"),
        runtime=plan.minutes("theory_truth"),
    params:
        job=plan.job("theory_truth"),
    shell:
        COMMAND


for theory_name in CHECKS:

    rule:
        """Measure, and compare with what the paper proves."""
        name:
            theory_name
        input:
            plan.inputs("theory_check"),
        output:
            f"{OUT}theory/{{name}}.nc",
        log:
            f"{OUT}logs/theory/{{name}}.log",
        wildcard_constraints:
            name=theory_name,
        threads: 1
        resources:
            mem_mb=plan.memory("theory_check"),
            runtime=plan.minutes("theory_check"),
        params:
            job=plan.job("theory_check"),
        shell:
            COMMAND


rule theory_figure:
    """Draw a check's curves."""
    input:
        plan.inputs("theory_figure"),
    output:
        report(
            f"{OUT}theory/{{name}}.png",
            caption=CAPTION,
            category=captions.check_category,
            subcategory=captions.subcategory,
            labels=captions.check_label,
        ),
        f"{OUT}theory/{{name}}.pdf",
    log:
        f"{OUT}logs/theory/figures/{{name}}.log",
    threads: 1
    resources:
        mem_mb=plan.memory("theory_figure"),
        runtime=plan.minutes("theory_figure"),
    params:
        job=plan.job("theory_figure"),
        caption=lambda w: CHECKS[w.name].caption,
    shell:
        COMMAND
