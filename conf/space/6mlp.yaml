# snowpac-thesis table C.1. Its last row is the deviation, though it is labelled as a second mean.
epochs: {type: int, low: 8, high: 20, start: 10}
hidden: {type: int, low: 50, high: 200, start: 50}
lr: {type: float, low: 0.005, high: 0.3, start: 0.1}
momentum: {type: float, low: 0.6, high: 0.999, start: 0.9}
init_mean: {type: float, low: 0.0, high: 0.01, start: 0.0}
init_std: {type: float, low: 0.0, high: 0.5, start: 0.01}
