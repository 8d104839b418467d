# A twin experiment: two thermometers give the rod's nine temperatures and its diffusivity.
scenarios:
  rod:
    title: Heat in a rod, simulated by a program in C
    duration: 20
    model:
      name: command
      run: [results/rod, "{input}", "{output}", "{start}", "{end}", "{diffusivity}"]
      size: 9
      dt: 0.5
      settings: {diffusivity: 0.1} # the truth's
      timeout: 60
      files: [] # it reads no others
    estimate:
      diffusivity: {median: 0.25, log_std: 0.7}
    observations: {operator: components, components: [1, 5], every: 1, noise: 0.2}
    filter: {name: etkf, members: 20, multiplicative_inflation: 1.05}
    workers: 4
    max_failed: 0.1
