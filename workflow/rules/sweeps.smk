# Parameter sweeps. A run is named by its settings, so sweeps share runs and grow cheaply.


rule sweep_run:
    """Run and score one point of a sweep."""
    input:
        plan.inputs("sweep_run"),
    output:
        f"{OUT}sweep_runs/{{name}}.nc",
    log:
        f"{OUT}logs/sweep_runs/{{name}}.log",
    threads: plan.threads("sweep_run")
    resources:
        mem_mb=plan.memory("sweep_run"),
        runtime=plan.minutes("sweep_run"),
    params:
        job=plan.job("sweep_run"),
    shell:
        COMMAND


rule sweep:
    """Gather the points into one file and one table."""
    input:
        plan.inputs("sweep"),
    output:
        f"{OUT}sweeps/{{name}}.nc",
        f"{OUT}sweeps/{{name}}.md",
    log:
        f"{OUT}logs/sweeps/{{name}}.log",
    threads: 1
    resources:
        mem_mb=plan.memory("sweep"),
        runtime=plan.minutes("sweep"),
    params:
        job=plan.job("sweep"),
    shell:
        COMMAND


rule sweep_figure:
    """Draw the error against what varies."""
    input:
        plan.inputs("sweep_figure"),
    output:
        report(
            f"{OUT}sweeps/{{name}}.png",
            caption=CAPTION,
            category="Sweeps",
            subcategory=captions.subcategory,
            labels={"figure": "{name}"},
        ),
        f"{OUT}sweeps/{{name}}.pdf",
    log:
        f"{OUT}logs/sweeps/figures/{{name}}.log",
    threads: 1
    resources:
        mem_mb=plan.memory("sweep_figure"),
        runtime=plan.minutes("sweep_figure"),
    params:
        job=plan.job("sweep_figure"),
        caption=captions.SWEEP,
    shell:
        COMMAND
