# snowpac-thesis table C.6. A prefix gives the scaling: log2_conv1 = 5 is 32 channels.
defaults: [8cnn_scaled, _self_]
log2_batch_size: {type: int, low: 4, high: 8, start: 5}
tenths_leak_fc1: {type: float, low: 0, high: 5, start: 0.1}
tenths_leak_fc2: {type: float, low: 0, high: 5, start: 0.1}
tenths_std_fc1: {type: float, low: 0, high: 5, start: 0.1}
tenths_std_fc2: {type: float, low: 0, high: 5, start: 0.1}
tenths_std_conv1: {type: float, low: 0, high: 5, start: 0.1}
tenths_std_conv2: {type: float, low: 0, high: 5, start: 0.1}
