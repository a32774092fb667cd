program: train.py
method: bayes
metric: {name: loss, goal: minimize}
run_cap: 4
parameters:
  lr: {distribution: log_uniform_values, min: 1e-4, max: 1}
  layers: {values: [1, 2, 4]}
