"""Tunes an example twice, once with a kill in its first training, and prints what came of both."""

import importlib
import json
import os
import signal
import sys

import thalweg as tw
from thalweg.trainables.training import Training


def tiny_bert(folder):
    import transformers

    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "the", "a", "of", "return", "array", "random", "dataframe"]
    transformers.set_seed(0)
    transformers.BertModel(transformers.BertConfig(vocab_size=len(words), **sizes)).save_pretrained(folder)
    transformers.BertTokenizer(vocab={word: k for k, word in enumerate(words)}).save_pretrained(folder)
    return folder


def search(folder):
    keys = {"metric": example.METRIC, "scheduler": "auto", "max_epochs": example.EPOCHS, "checkpoint_every": 0}
    return tw.minimize(example.train, example.SPACE, "sobol", 5, output_dir=folder, **keys)


def die_after_third_epoch(training, row, value, add_epoch=Training._add_epoch):
    add_epoch(training, row, value)
    if training.epochs == 3:
        os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    example = importlib.import_module(sys.argv[1])
    if hasattr(example, "MODEL"):
        example.MODEL, example.EXAMPLES = tiny_bert("bert"), 16
    if not (child := os.fork()):
        Training._add_epoch = die_after_third_epoch
        search("killed")
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    resumed, unbroken = search("killed"), search("unbroken")
    found = {
        "resumed": [(trial.status == "stopped", trial.value, *trial.curve) for trial in resumed.trials],
        "unbroken": [(trial.status == "stopped", trial.value, *trial.curve) for trial in unbroken.trials],
        "restored": resumed._record.points[0].last.get("restored"),
        "lost": [trial.message for trial in resumed.trials if trial.message],
        "scores": [resumed.best_value, example.winners_loss(resumed), min(resumed.best_trial.curve)],
    }
    print(json.dumps(found))
