# From this folder:
#     ../../run python make_data.py
#     ../../run snakemake --cores 8 --snakefile ../../Snakefile
duration: 10
model: {name: lorenz63, dt: 0.01}
initial: {centre: [0, 0, 25], member_std: 2}
filter: {members: 30, multiplicative_inflation: 1.03}

scenarios:
  measured:
    observations:
      file: measured.nc
      operator: components
      components: [0, 2] # what the file's two columns are
      noise: 0.5
      every: 10
