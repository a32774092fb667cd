# snowpac-thesis table C.2. A prefix gives the scaling: fives_epochs = 2 is 10 epochs.
fives_epochs: {type: int, low: 1, high: 10, start: 2}
log2_hidden: {type: int, low: 4, high: 10, start: 5}
log10_lr: {type: float, low: -3, high: -0.69897, start: -2}
tenths_momentum: {type: float, low: 6, high: 9, start: 8}
log10_init_mean: {type: float, low: -5, high: -2, start: -4}
log10_init_std: {type: float, low: -5, high: -2, start: -4}
