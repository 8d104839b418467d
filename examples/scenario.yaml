# From the checkout: ./run snakemake --cores 8 --configfile examples/scenario.yaml
scenarios:
  sparse_in_time:
    title: Low modes, observed half as often
    observations: {operator: low, every: 40}
    filter: {additive_inflation: 0.0025}

sweeps:
  sparse_members:
    base: sparse_in_time
    vary:
      filter.members: [8, 16]
    seeds: 2
