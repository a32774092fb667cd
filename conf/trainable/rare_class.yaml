_target_: thalweg.trainables.classifiers.RareClass
data: null
train_size: null
folds: 5
