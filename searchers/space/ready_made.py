"""Spaces with usual ranges, under each library's own names. docs/guide/spaces.md has their sources.

Each function gives a new dict, which you may change or merge with others. Its start point is a good first guess.
"""

from typing import Any

from thalweg.searchers.space.parameters import Choice, Float, Int

__all__ = ["adamw", "fine_tuning", "hist_gradient_boosting", "lightgbm", "lora", "random_forest", "xgboost"]


def lightgbm() -> dict[str, Any]:
    """For LightGBM's estimators, and for `lightgbm.train`, which takes the same names.

    Example:
        ```python
        tw.SearchCV(LGBMClassifier(), tw.spaces.lightgbm())
        ```
    """
    return {
        "n_estimators": Int(50, 1000, log=True, start=200),
        "learning_rate": Float(0.01, 0.2, log=True, start=0.05),
        "num_leaves": Int(2, 200, log=True, start=20),
        "min_child_samples": Int(1, 64, log=True, start=20),
        "colsample_bytree": Float(0.3, 1.0, start=0.6),
        "subsample_freq": Choice([0, 1], start=1),
        "subsample": Float(0.7, 1.0, start=0.8, when={"subsample_freq": 1}),
        "reg_alpha": Float(1e-4, 1.0, log=True, start=1e-2),
        "reg_lambda": Float(1e-4, 2.0, log=True, start=0.1),
    }


def xgboost() -> dict[str, Any]:
    """For XGBoost's estimators. `xgboost.train` takes `n_estimators` as its `num_boost_round`.

    Example:
        ```python
        tw.SearchCV(XGBClassifier(), tw.spaces.xgboost())
        ```
    """
    return {
        "n_estimators": Int(50, 1000, log=True, start=200),
        "learning_rate": Float(0.01, 0.3, log=True, start=0.08),
        "max_depth": Int(3, 10, start=6),
        "min_child_weight": Float(1e-3, 5.0, log=True, start=0.5),
        "subsample": Float(0.6, 1.0, start=0.7),
        "colsample_bylevel": Float(0.6, 1.0, start=0.9),
        "reg_alpha": Float(1e-4, 5.0, log=True, start=1e-2),
        "reg_lambda": Float(1e-4, 5.0, log=True, start=0.5),
    }


def hist_gradient_boosting() -> dict[str, Any]:
    """For scikit-learn's HistGradientBoostingClassifier and HistGradientBoostingRegressor.

    Example:
        ```python
        tw.SearchCV(HistGradientBoostingClassifier(), tw.spaces.hist_gradient_boosting())
        ```
    """
    return {
        "learning_rate": Float(0.01, 1.0, log=True, start=0.1),
        "max_leaf_nodes": Int(3, 2047, log=True, start=31),
        "min_samples_leaf": Int(1, 200, log=True, start=20),
        "l2_regularization": Float(1e-10, 1.0, log=True, start=1e-6),
    }


def random_forest() -> dict[str, Any]:
    """For scikit-learn's random forests and extra trees. More trees are never worse, so their number is left out.

    Example:
        ```python
        tw.SearchCV(RandomForestClassifier(), tw.spaces.random_forest())
        ```
    """
    return {
        "min_samples_leaf": Int(1, 20, log=True, start=1),
        "max_features": Float(0.05, 1.0, start=0.4),
        "min_samples_split": Int(2, 20, log=True, start=2),
        "bootstrap": Choice([True, False], start=True),
        "max_samples": Float(0.5, 1.0, start=1.0, when={"bootstrap": True}),
    }


def adamw() -> dict[str, Any]:
    """For `torch.optim.AdamW(model.parameters(), **params)`, on a network that is trained from scratch.

    Example:
        ```python
        space = tw.spaces.adamw() | {"dropout": tw.Float(0, 0.5)}
        ```
    """
    betas = [(first, second) for first in (0.8, 0.9, 0.97) for second in (0.95, 0.999)]
    return {
        "lr": Float(1e-4, 1e-2, log=True, start=1.5e-3),
        "weight_decay": Float(5e-3, 1.0, log=True, start=0.1),
        "betas": Choice(betas, start=(0.9, 0.999)),
    }


def fine_tuning() -> dict[str, Any]:
    """For `TrainingArguments(**params)`, when all weights of a pretrained encoder are trained.

    Example:
        ```python
        tw.hyperparameter_search(trainer, tw.spaces.fine_tuning(), n_trials=10)
        ```
    """
    return {
        "learning_rate": Float(1e-5, 3e-4, log=True, start=3e-5),
        "per_device_train_batch_size": Choice([8, 16, 32, 64], start=32),
        "weight_decay": Float(1e-3, 0.1, log=True, start=0.01),
    }


def lora() -> dict[str, Any]:
    """`learning_rate` is for TrainingArguments, and the others are for PEFT's LoraConfig.

    Example:
        ```python
        tw.minimize(train_adapter, tw.spaces.lora(), budget=10)
        ```
    """
    return {
        "learning_rate": Float(1e-4, 2e-3, log=True, start=3e-4),
        "r": Choice([4, 8, 16, 32, 64], start=16),
        "lora_alpha": Choice([8, 16, 32, 64], start=32),
        "lora_dropout": Float(0.0, 0.1, start=0.05),
    }
