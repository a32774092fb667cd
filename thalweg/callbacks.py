"""Callbacks that let other libraries' trainers report to a search. Each imports its library only when it is used."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from thalweg.trainables.callbacks.for_keras import KerasCallback
    from thalweg.trainables.callbacks.for_lightgbm import LightGBMCallback
    from thalweg.trainables.callbacks.for_lightning import LightningCallback
    from thalweg.trainables.callbacks.for_transformers import TransformersCallback
    from thalweg.trainables.callbacks.for_xgboost import XGBoostCallback

__all__ = ["KerasCallback", "LightGBMCallback", "LightningCallback", "TransformersCallback", "XGBoostCallback"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'thalweg.callbacks' has no attribute '{name}'")
    library = name.removesuffix("Callback").lower()
    try:
        return getattr(importlib.import_module(f"thalweg.trainables.callbacks.for_{library}"), name)
    except ModuleNotFoundError as error:
        if error.name != library:
            raise
        raise ModuleNotFoundError(f"{name} needs {library}. Run: pip install {library}", name=library) from None


def __dir__() -> list[str]:
    return __all__
