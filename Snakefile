# Kelly, Law and Stuart (2014), from nothing: `snakemake --cores 8`.
from enkfpaper.pipeline.plan import config_layers

# config.yaml, with any --configfile and --config laid over it.
LAYERS = config_layers(workflow, config)


include: "workflow/rules/common.smk"
include: "workflow/rules/experiments.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/theory.smk"
include: "workflow/rules/claims.smk"
include: "workflow/rules/sweeps.smk"
include: "workflow/rules/targets.smk"


rule all:
    """Every figure, the diagnostics, the theory, the config's sweeps and the claims."""
    default_target: True
    input:
        lambda _: plan.folder().all_files(),
