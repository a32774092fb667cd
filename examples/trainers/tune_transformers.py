"""Fine-tunes a pretrained encoder with LoRA, to tell from a docstring's first line which library it is from."""

import random

import numpy
import pandas
import peft
import scipy.stats
import transformers

import thalweg as tw
from thalweg.callbacks import TransformersCallback

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
SPACE, METRIC, EPOCHS = tw.spaces.lora(), "eval_loss", 6
EXAMPLES = 64  # of each library


def examples():
    tokenizer, rows = transformers.AutoTokenizer.from_pretrained(MODEL), []
    for label, library in enumerate((numpy, pandas.DataFrame, scipy.stats)):
        members = [member for name, member in sorted(vars(library).items()) if not name.startswith("_")]
        lines = [member.__doc__.strip().splitlines()[0] for member in members if callable(member) and member.__doc__]
        for line in random.Random(0).sample(sorted(set(lines)), EXAMPLES):
            rows.append({**tokenizer(line, max_length=16, padding="max_length", truncation=True), "label": label})
    return [row for k, row in enumerate(rows) if k % 4], rows[::4]


def pretrained():
    return transformers.AutoModelForSequenceClassification.from_pretrained(MODEL, num_labels=3)


def trainer_for(model, callbacks=(), **settings):
    train_rows, valid_rows = examples()
    quiet = {"disable_tqdm": True, "report_to": "none", "logging_strategy": "no"}
    arguments = transformers.TrainingArguments(num_train_epochs=EPOCHS, eval_strategy="epoch", **quiet, **settings)
    return transformers.Trainer(model, arguments, None, train_rows, valid_rows, callbacks=list(callbacks))


def train(params):
    transformers.set_seed(tw.trial_seed())
    lora = {name: params[name] for name in ("r", "lora_alpha", "lora_dropout")}
    model = peft.get_peft_model(pretrained(), peft.LoraConfig(task_type="SEQ_CLS", **lora))
    callback = TransformersCallback()
    trainer = trainer_for(model, [callback], learning_rate=params["learning_rate"], seed=tw.trial_seed())
    trainer.train(resume_from_checkpoint=callback.checkpoint)


def winners_loss(result):
    model = peft.PeftModel.from_pretrained(pretrained(), result.best_checkpoint / "best")
    return trainer_for(model).evaluate()["eval_loss"]


if __name__ == "__main__":
    result = tw.minimize(
        train, SPACE, budget=8, metric=METRIC, scheduler="auto", max_epochs=EPOCHS, output_dir="runs/transformers"
    )
    print(result.best_params, result.best_value, winners_loss(result))
