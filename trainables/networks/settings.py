"""Each network's settings and their defaults. Free of PyTorch, so that the driver can check a space against them."""

from collections.abc import Callable, Mapping
from typing import Any

from thalweg.errors import unknown

# A parameter's prefix says how its value lambda is scaled (snowpac-thesis tables C.2 to C.8).
SCALINGS: dict[str, Callable[[Any], Any]] = {
    "log2_": lambda value: 2**value,
    "log10_": lambda value: 10.0**value,
    "tenths_": lambda value: value / 10,
    "fives_": lambda value: 5 * value,
}

_SGD = {"epochs": 10, "batch_size": 128, "lr": 0.1, "momentum": 0.9, "weight_decay": 0.0, "lr_decay": 0.0}
_LAYERS = ("conv1", "conv2", "fc1", "fc2")

DEFAULTS: dict[str, dict[str, Any]] = {
    "Mlp": {**_SGD, "hidden": 50, "init_mean": 0.0, "init_std": 0.01},
    "Dnn": {**_SGD, "momentum": 0.0, "hidden1": 50, "hidden2": 50, "l1": 0.0, "l2": 0.0},
    "Cnn": {
        **_SGD,
        **dict(zip(_LAYERS, (32, 64, 200, 256), strict=True)),
        "kernel1": 5,
        "kernel2": 3,
        "stride1": 1,
        "stride2": 1,
        "leak_fc1": 0.01,
        "leak_fc2": 0.01,
        **{f"std_{layer}": 0.01 for layer in _LAYERS},
        **{f"dropout_{layer}": 0.0 for layer in _LAYERS},
    },
    "QuantisedResNet": {"epochs": 5, "batch_size": 128, "lr": 1e-4, "lr_decay": 0.0, "bits": [8] * 41},
}


def resolve(network: str, params: Mapping[str, Any], max_epochs: int | None = None) -> dict[str, Any]:
    """All settings of a network. `max_epochs` caps a tuned number of epochs, and is the number otherwise."""
    settings = DEFAULTS[network] | ({"epochs": max_epochs} if max_epochs else {})
    for name, value in params.items():
        prefix = next((prefix for prefix in SCALINGS if name.startswith(prefix)), "")
        if (setting := name.removeprefix(prefix)) not in settings:
            raise unknown(f"parameter of the {network} network:", setting, settings)
        settings[setting] = SCALINGS[prefix](value) if prefix else value
    settings["epochs"] = min(settings["epochs"], max_epochs or settings["epochs"])
    return settings
