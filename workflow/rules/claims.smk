# The verdicts.


rule claims:
    """Judge every claim. One that fails is a finding, not an error."""
    input:
        plan.inputs("claims"),
    output:
        f"{OUT}claims.json",
        f"{OUT}claims.md",
        report(
            f"{OUT}claims.html",
            category="Claims",
            subcategory=captions.subcategory,
            labels={"page": "Claims, settings and run times"},
        ),
    log:
        f"{OUT}logs/claims.log",
    threads: 1
    resources:
        mem_mb=plan.memory("claims"),
        runtime=plan.minutes("claims"),
    params:
        job=plan.job("claims"),
    shell:
        COMMAND


rule check:
    """Fail if a claim is not reproduced."""
    input:
        plan.inputs("check"),
    log:
        f"{RESULTS}/logs/check.log",
    threads: 1
    resources:
        mem_mb=plan.memory("check"),
        runtime=plan.minutes("check"),
    params:
        job=plan.job("check"),
    shell:
        COMMAND


rule validation:
    """Rerun DAPPER's benchmarks, and compare."""
    input:
        plan.inputs("validation"),
    output:
        f"{RESULTS}/validation/validation.md",
    log:
        f"{RESULTS}/validation/logs/validation.log",
    threads: 1
    resources:
        mem_mb=plan.memory("validation"),
        runtime=plan.minutes("validation"),
    params:
        job=plan.job("validation"),
    shell:
        COMMAND


rule reproducibility:
    """Recompute every netCDF file in a second folder, and require the same numbers."""
    input:
        plan.inputs("reproducibility"),
    output:
        f"{RESULTS}/reproducibility.md",
    log:
        f"{RESULTS}/logs/reproducibility.log",
    threads: 1
    resources:
        mem_mb=plan.memory("reproducibility"),
        runtime=plan.minutes("reproducibility"),
    params:
        job=plan.job("reproducibility"),
    shell:
        COMMAND
