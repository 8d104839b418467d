# The figures of the scenarios.


rule figure:
    """Draw some components over time, and the error."""
    input:
        plan.inputs("figure"),
    output:
        report(
            f"{OUT}figures/{{name}}.png",
            caption=CAPTION,
            category=captions.scenario_category,
            subcategory=captions.subcategory,
            labels=captions.scenario_label,
        ),
        f"{OUT}figures/{{name}}.pdf",
    log:
        f"{OUT}logs/figures/{{name}}.log",
    wildcard_constraints:
        name=r"(?!(?:overview|vorticity)\.p(?:ng|df)$)[^/]+",
    threads: 1
    resources:
        mem_mb=plan.memory("figure"),
        runtime=plan.minutes("figure"),
    params:
        job=plan.job("figure"),
        caption=lambda w: captions.scenario_caption(plan.folder(w.part), w.name),
    shell:
        COMMAND


rule diagnostics:
    """Draw spread, innovations, ranks, CRPS and spectra."""
    input:
        plan.inputs("diagnostics"),
    output:
        report(
            f"{OUT}diagnostics/{{name}}.png",
            caption=CAPTION,
            category="Supplement: diagnostics",
            subcategory=captions.subcategory,
            labels=captions.scenario_label,
        ),
        f"{OUT}diagnostics/{{name}}.pdf",
    log:
        f"{OUT}logs/diagnostics/{{name}}.log",
    threads: 1
    resources:
        mem_mb=plan.memory("diagnostics"),
        runtime=plan.minutes("diagnostics"),
    params:
        job=plan.job("diagnostics"),
        caption=captions.DIAGNOSTICS,
    shell:
        COMMAND


rule overview:
    """Draw all the errors together."""
    input:
        plan.inputs("overview"),
    output:
        report(
            f"{OUT}figures/overview.png",
            caption=CAPTION,
            category=captions.EXPERIMENTS,
            subcategory=captions.subcategory,
            labels={"figure": "Overview"},
        ),
        f"{OUT}figures/overview.pdf",
    log:
        f"{OUT}logs/figures/overview.log",
    threads: 1
    resources:
        mem_mb=plan.memory("overview"),
        runtime=plan.minutes("overview"),
    params:
        job=plan.job("overview"),
        caption=captions.OVERVIEW,
    shell:
        COMMAND


rule vorticity:
    """Draw the truth, the estimate and their difference."""
    input:
        plan.inputs("vorticity"),
    output:
        report(
            f"{OUT}figures/vorticity.png",
            caption=CAPTION,
            category=captions.EXPERIMENTS,
            subcategory=captions.subcategory,
            labels={"figure": "Vorticity"},
        ),
        f"{OUT}figures/vorticity.pdf",
    log:
        f"{OUT}logs/figures/vorticity.log",
    threads: 1
    resources:
        mem_mb=plan.memory("vorticity"),
        runtime=plan.minutes("vorticity"),
    params:
        job=plan.job("vorticity"),
        caption=captions.VORTICITY,
    shell:
        COMMAND
