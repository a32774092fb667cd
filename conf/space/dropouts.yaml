# What 19-CNN adds to 15-CNN, scaled or not.
dropout_fc1: {type: float, low: 0.0, high: 0.8, start: 0.5}
dropout_fc2: {type: float, low: 0.0, high: 0.8, start: 0.5}
dropout_conv1: {type: float, low: 0.0, high: 0.8, start: 0.5}
dropout_conv2: {type: float, low: 0.0, high: 0.8, start: 0.5}
