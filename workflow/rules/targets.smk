# The named targets that only collect files.


rule figures:
    """The scenarios' figures alone."""
    input:
        lambda _: plan.folder().figure_files(),


rule theory:
    """The checks of the theory alone."""
    input:
        lambda _: plan.folder().theory_files(),


rule large_ensemble:
    """The paper's scenarios with 1024 members, in a folder of their own."""
    input:
        lambda _: plan.folder("large_ensemble/").all_files(),


rule studies:
    """The sweeps of workflow/studies.yaml."""
    input:
        lambda _: plan.folder("studies/").sweep_files(),
