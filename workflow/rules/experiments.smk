# truth -> observations -> filter run -> scores


rule truth:
    """Simulate the signal, once for all scenarios that share it."""
    input:
        plan.inputs("truth"),
    output:
        f"{OUT}truth/{{name}}.nc",
    log:
        f"{OUT}logs/truth/{{name}}.log",
    threads: 1
    resources:
        mem_mb=plan.memory("truth"),
        runtime=plan.minutes("truth"),
    params:
        job=plan.job("truth"),
    shell:
        COMMAND


rule observations:
    """Observe the truth with noise, or read the user's data."""
    input:
        plan.inputs("observations"),
    output:
        f"{OUT}observations/{{name}}.nc",
    log:
        f"{OUT}logs/observations/{{name}}.log",
    threads: 1
    resources:
        mem_mb=plan.memory("observations"),
        runtime=plan.minutes("observations"),
    params:
        job=plan.job("observations"),
    shell:
        COMMAND


rule filter_run:
    """Assimilate the observations. The truth is not an input."""
    input:
        plan.inputs("filter_run"),
    output:
        f"{OUT}runs/{{name}}.nc",
    log:
        f"{OUT}logs/runs/{{name}}.log",
    priority: 1
    threads: plan.threads("filter_run")
    resources:
        mem_mb=plan.memory("filter_run"),
        runtime=plan.minutes("filter_run"),
    params:
        job=plan.job("filter_run"),
    shell:
        COMMAND


rule scores:
    """Compare a run with the truth."""
    input:
        plan.inputs("scores"),
    output:
        f"{OUT}scores/{{name}}.nc",
    log:
        f"{OUT}logs/scores/{{name}}.log",
    threads: 1
    resources:
        mem_mb=plan.memory("scores"),
        runtime=plan.minutes("scores"),
    params:
        job=plan.job("scores"),
    shell:
        COMMAND
