_target_: thalweg.trainables.networks.trainable.Dnn
data: null
epochs: null
train_size: null
validation_size: null
shuffle: true
precision: auto
