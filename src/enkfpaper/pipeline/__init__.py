"""Between Snakemake and the science: which jobs there are, and what each of them runs."""
