# prosrs-paper appendix C.
n_estimators: {type: int, low: 1, high: 300}
max_features: {type: int, low: 1, high: 14}
max_depth: {type: int, low: 1, high: 100}
min_samples_split: {type: int, low: 2, high: 1000}
min_samples_leaf: {type: int, low: 1, high: 1000}
