# From this folder: ../../run snakemake --cores 8 --snakefile ../../Snakefile
# The Nile's level as a random walk, with the variances that Durbin and Koopman fitted.
scenarios:
  nile:
    title: The Nile at Aswan
    duration: 99
    horizon: 10
    model: {name: linear, matrix: [[0]], dt: 1}
    model_noise: 38.328840316398825 # the square root of 1469.1
    initial: {centre: [1000], member_std: 500}
    observations:
      file: nile.csv
      time_column: year
      time_origin: 1871
      noise: 122.87798826478239 # the square root of 15099
    filter: {name: ekf, lag: all}

sweeps:
  variances:
    title: The likelihood of the Nile's record
    base: nile
    vary:
      model_noise: [10, 20, 30, 40, 50, 60, 70]
      observations.noise: [95, 105, 115, 125, 135, 145, 155]
    plot: heat_map
