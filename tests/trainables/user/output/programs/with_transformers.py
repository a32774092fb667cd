import argparse
import json
from pathlib import Path

import torch
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

parser = argparse.ArgumentParser()
parser.add_argument("--lr", type=float)
parser.add_argument("--wandb", action="store_true")
options = parser.parse_args()

torch.manual_seed(0)
shape = BertConfig(vocab_size=20, hidden_size=8, num_hidden_layers=1, num_attention_heads=1, intermediate_size=8)
rows = [{"input_ids": torch.randint(20, (6,)), "labels": k % 2} for k in range(16)]
strategies = {"eval_strategy": "epoch", "logging_strategy": "epoch", "save_strategy": "no"}
tracker = "wandb" if options.wandb else "none"
arguments = TrainingArguments("model", learning_rate=options.lr, num_train_epochs=3, report_to=tracker, **strategies)
trainer = Trainer(BertForSequenceClassification(shape), arguments, train_dataset=rows, eval_dataset=rows)
trainer.log_metrics("train", trainer.train().metrics)
history = trainer.state.log_history
truth = {name: [row[name] for row in history if name in row] for name in ("eval_loss", "loss", "train_loss")}
Path("truth.json").write_text(json.dumps(truth))
