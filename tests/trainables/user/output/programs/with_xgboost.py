import json
import sys
from pathlib import Path

import numpy as np
import xgboost

x = np.random.default_rng(0).normal(size=(60, 3))
train, valid = (xgboost.DMatrix(part, part.sum(axis=1)) for part in (x[:40], x[40:]))
seen = {}
xgboost.train({"eta": float(sys.argv[2])}, train, 3, evals=[(valid, "valid"), (train, "train")], evals_result=seen)
Path("truth.json").write_text(json.dumps({"valid-rmse": seen["valid"]["rmse"]}))
