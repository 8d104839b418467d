duration: 0.2
model: {grid: 12}
observations: {every: 10, radius: 3}
filter: {members: 4}
scenarios:
  discrete_full: null
  discrete_full_inflated: null
  discrete_high_inflated: null
  continuous_full: null
  continuous_full_inflated: null
  continuous_low_inflated: null
  continuous_high_inflated:
    title: 'α costs $5 or 10% of $x_1 <b> "q" {w} `id` </script>'
theory: {grid: 12, trials: 10, checks: [counterexample]}
