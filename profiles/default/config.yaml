# Show progress, errors and the summary. .snakemake/log/ has the full log, and
# `--workflow-profile none` shows it as well.
logger: [enkfpaper]
