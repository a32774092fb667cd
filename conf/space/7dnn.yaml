# prosrs-paper appendix C.
hidden1: {type: int, low: 1, high: 100}
hidden2: {type: int, low: 1, high: 100}
l1: {type: float, low: 1.0e-8, high: 1.0, log: true}
l2: {type: float, low: 1.0e-8, high: 1.0, log: true}
lr: {type: float, low: 1.0e-4, high: 1.0, log: true}
batch_size: {type: int, low: 50, high: 1000}
epochs: {type: int, low: 5, high: 50}
