# From this folder: ../../run snakemake --cores 8 --snakefile ../../Snakefile
# The counts are read off the figure in the British Medical Journal (1978) 1:578.
scenarios:
  influenza: &outbreak
    title: Influenza in a boarding school
    duration: 14
    model: {name: "outbreak.py:sir", names: [susceptible, ill], dt: 0.25}
    initial: {centre: [762, 1], member_std: 0}
    estimate:
      beta: {median: 1.5, log_std: 0.5}
      gamma: {median: 0.5, log_std: 0.5}
    observations:
      file: influenza.csv
      time_column: date
      time_unit: days
      time_origin: 1978-01-21
      operator: components
      components: [1]
      log_density: "outbreak.py:negative_binomial"
    # Without jitter each particle stays a solution of the model, so the posterior is exact in the limit.
    filter: {name: particle, members: 50000, jitter: 0}

  influenza_forecast:
    <<: *outbreak
    title: Forecast on 25 January, two days before the peak
    duration: 4
    horizon: 10
