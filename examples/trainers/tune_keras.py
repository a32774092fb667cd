"""Tunes a Keras model on scikit-learn's digits. KERAS_BACKEND=torch runs it without TensorFlow."""

import keras
from sklearn.datasets import load_digits

import thalweg as tw
from thalweg.callbacks import KerasCallback

SPACE = {"learning_rate": tw.Float(1e-4, 1e-1, log=True, start=3e-3), "dropout": tw.Float(0, 0.5, start=0.1)}
METRIC, EPOCHS = "val_loss", 9

images, labels = load_digits(return_X_y=True)
TRAIN, VALID = (images[:1400] / 16, labels[:1400]), (images[1400:] / 16, labels[1400:])


def build(params):
    layers = [
        keras.layers.Dense(64, "relu"),
        keras.layers.Dropout(params["dropout"]),
        keras.layers.Dense(10, "softmax"),
    ]
    model = keras.Sequential([keras.Input((64,)), *layers])
    model.compile(keras.optimizers.Adam(params["learning_rate"]), "sparse_categorical_crossentropy")
    return model


def train(params):
    keras.utils.set_random_seed(tw.trial_seed())
    callback = KerasCallback()
    options = {"batch_size": 256, "epochs": EPOCHS, "validation_data": VALID, "verbose": 0}
    build(params).fit(*TRAIN, callbacks=[callback], initial_epoch=callback.initial_epoch, **options)


def winners_loss(result):
    model = build(result.best_params)
    model.optimizer.build(model.trainable_variables)
    model.load_weights(result.best_checkpoint / "best.weights.h5")
    return model.evaluate(*VALID, verbose=0)


if __name__ == "__main__":
    result = tw.minimize(
        train, SPACE, budget=12, metric=METRIC, scheduler="auto", max_epochs=EPOCHS, output_dir="runs/keras"
    )
    print(result.best_params, result.best_value, winners_loss(result))
