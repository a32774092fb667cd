# snowpac-thesis table C.3. Its range for lr_decay, [0.001, 1], excludes its own start; this is HORD's.
conv1: {type: int, low: 16, high: 128, start: 32}
conv2: {type: int, low: 16, high: 128, start: 64}
fc1: {type: int, low: 100, high: 400, start: 200}
fc2: {type: int, low: 100, high: 400, start: 256}
lr: {type: float, low: 0.005, high: 0.3, start: 0.1}
momentum: {type: float, low: 0.6, high: 0.999, start: 0.9}
weight_decay: {type: float, low: 0.0, high: 0.01, start: 0.0005}
lr_decay: {type: float, low: 0.0, high: 0.01, start: 0.0002}
