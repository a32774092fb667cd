_target_: thalweg.trainables.classifiers.RandomForest
data: null
train_size: null
folds: 5
