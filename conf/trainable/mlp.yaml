_target_: thalweg.trainables.networks.trainable.Mlp
data: null
epochs: null
train_size: null
validation_size: null
shuffle: false
precision: auto
