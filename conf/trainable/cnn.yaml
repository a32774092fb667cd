_target_: thalweg.trainables.networks.trainable.Cnn
data: null
epochs: null
train_size: null
validation_size: null
shuffle: false
precision: auto
max_multiply_adds: null
