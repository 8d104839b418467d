model: {name: lorenz96, dt: 0.05}
observations: {every: 1, noise: 1}
filter: {members: 40, multiplicative_inflation: 1.06}
