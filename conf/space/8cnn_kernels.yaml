# snowpac-thesis section 8.2, which gives no ranges.
defaults: [8cnn, _self_]
kernel1: {type: int, low: 2, high: 7, start: 5}
kernel2: {type: int, low: 1, high: 5, start: 3}
stride1: {type: int, low: 1, high: 3, start: 1}
stride2: {type: int, low: 1, high: 3, start: 1}
