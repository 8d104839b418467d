# From this folder: ../../run snakemake --cores 8 --snakefile ../../Snakefile
duration: 40
model: {name: "rossler.py:Rossler", dt: 0.02}
initial: {centre: [5, 0, 1], truth_std: 0.2, guess_std: 0.2, member_std: 0.2}
observations: {every: 10, operator: components, components: [0, 1], noise: 0.2}
filter: {members: 20}

scenarios:
  with_enkf:
    filter: {multiplicative_inflation: 1.02}
  with_nudging:
    filter: {name: "nudging.py:Nudging", share: 0.3}
