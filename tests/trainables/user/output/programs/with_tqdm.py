import argparse
import json
import logging
from pathlib import Path

from tqdm import tqdm

logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s:%(name)s:%(message)s")
parser = argparse.ArgumentParser()
parser.add_argument("--lr", type=float)
parser.add_argument("--nesterov", action="store_true")
options = parser.parse_args()
print(options)
truth = {"loss": [], "val_loss": []}
for epoch in range(1, 4):
    for step in (bar := tqdm(range(4), desc=f"Epoch {epoch}", mininterval=0, leave=False)):
        bar.set_postfix(loss=(loss := options.lr + 1 / (4 * epoch + step)))
    truth["loss"].append(loss)
    truth["val_loss"].append(2 * loss - options.nesterov)
    logging.info("epoch %d, val_loss=%.6f", epoch, truth["val_loss"][-1])
Path("truth.json").write_text(json.dumps(truth))
