import json
import sys
from pathlib import Path

import lightgbm
import numpy as np

x = np.random.default_rng(0).normal(size=(200, 3))
train, valid = (lightgbm.Dataset(part, part.sum(axis=1)) for part in (x[:150], x[150:]))
seen = {}
callbacks = [lightgbm.log_evaluation(), lightgbm.early_stopping(2), lightgbm.record_evaluation(seen)]
lightgbm.train({"learning_rate": float(sys.argv[2])}, train, 3, valid_sets=[train, valid], callbacks=callbacks)
Path("truth.json").write_text(json.dumps({"valid_1's l2": seen["valid_1"]["l2"]}))
