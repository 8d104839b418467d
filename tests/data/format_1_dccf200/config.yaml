# What wrote the files here, from this folder.
duration: 2
model: {name: lorenz63, dt: 0.05}
model_noise: 0.3
estimate: {rho: {median: 25, log_std: 0.1}}
observations: {every: 4, operator: components, components: [2, 0], noise: [1, 0.5]}
filter: {name: enkf, members: 6, lag: 2}
scenarios:
  twin: {}
  dated:
    initial: {centre: [1.5, -1.5, 25]}
    observations: {file: dated.csv, time_unit: days, noise_columns: [z_sd, x_sd]}
    filter: {name: ekf, lag: all}
sweeps:
  grid: {base: twin, vary: {filter.members: [4, 8], model.dt: [0.05, 0.5]}}
