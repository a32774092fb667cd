"""Ready-made spaces: plain dicts, to change or merge."""

from thalweg.searchers.space.ready_made import (
    adamw,
    fine_tuning,
    hist_gradient_boosting,
    lightgbm,
    lora,
    random_forest,
    xgboost,
)

__all__ = ["adamw", "fine_tuning", "hist_gradient_boosting", "lightgbm", "lora", "random_forest", "xgboost"]
