# snowpac-thesis table C.4. A prefix gives the scaling: log2_conv1 = 5 is 32 channels.
log2_conv1: {type: int, low: 1, high: 7, start: 2}
log2_conv2: {type: int, low: 1, high: 7, start: 2}
log2_fc1: {type: int, low: 1, high: 10, start: 5}
log2_fc2: {type: int, low: 1, high: 10, start: 5}
log10_lr: {type: float, low: -3, high: -0.522879, start: -1}
tenths_momentum: {type: float, low: 6, high: 9, start: 8}
log10_weight_decay: {type: float, low: -5, high: -2, start: -4}
log10_lr_decay: {type: float, low: -5, high: -2, start: -4}
