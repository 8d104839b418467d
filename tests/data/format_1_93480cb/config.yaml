# What wrote the runs here, from this folder. Each `_continued` resumed the run before it.
duration: 1
model: {name: lorenz96, size: 6, dt: 0.05}
observations: {every: 2, noise: 0.5}
filter: {members: 5}
record: {ensemble_mb: 0}
scenarios:
  zoned:
    duration: null
    model: {name: linear, transition: [[1]]}
    model_noise: 0.3
    initial: {centre: [2]}
    observations: {file: zoned.csv, time_unit: hours, every: 20}
    filter: {name: ekf, lag: all}
  tuned:
    duration: null
    model: {name: linear, transition: [[1]]}
    model_noise: 0.3
    initial: {centre: [2]}
    observations: {file: zoned.csv, time_unit: hours, every: 20}
    filter: {name: ekf}
    tune: [model_noise, observations.noise]
  smoother: &smoother {model_noise: 0.1, filter: {name: etkf, lag: all, rotate: true}}
  letkf: &letkf {filter: {name: letkf, half_width: 1.5, lag: 2, multiplicative_inflation: 1.05}}
  ienks: &ienks {filter: {name: ienks, window: 2}}
  particle: &particle
    model_noise: 0.2
    observations: {noise: 2}
    filter: {name: particle, members: 40}
  smoother_continued: {<<: *smoother, duration: 1.5, initial: {resume: results/runs/smoother.nc}}
  letkf_continued: {<<: *letkf, duration: 1.5, initial: {resume: results/runs/letkf.nc}}
  ienks_continued: {<<: *ienks, duration: 1.5, initial: {resume: results/runs/ienks.nc}}
  particle_continued: {<<: *particle, duration: 1.5, initial: {resume: results/runs/particle.nc}}
