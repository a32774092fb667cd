import json
import os
import sys
from pathlib import Path

os.environ["KERAS_BACKEND"] = "torch"

import keras
import numpy as np

keras.utils.set_random_seed(0)
x = np.random.default_rng(0).normal(size=(40, 3))
model = keras.Sequential([keras.Input((3,)), keras.layers.Dense(1)])
model.compile(keras.optimizers.SGD(float(sys.argv[2])), "mse")
saving = keras.callbacks.ModelCheckpoint("best.keras", save_best_only=True, verbose=1)
history = model.fit(x, x.sum(axis=1), batch_size=8, epochs=3, validation_split=0.2, callbacks=[saving]).history
Path("truth.json").write_text(json.dumps(history))
