# snowpac-thesis table C.5.
defaults: [8cnn, _self_]
batch_size: {type: int, low: 32, high: 512, start: 128}
leak_fc1: {type: float, low: 0.0, high: 0.5, start: 0.01}
leak_fc2: {type: float, low: 0.0, high: 0.5, start: 0.01}
std_fc1: {type: float, low: 0.0, high: 0.5, start: 0.01}
std_fc2: {type: float, low: 0.0, high: 0.5, start: 0.01}
std_conv1: {type: float, low: 0.0, high: 0.5, start: 0.01}
std_conv2: {type: float, low: 0.0, high: 0.5, start: 0.01}
