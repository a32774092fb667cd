"""Pickles an objective so that another process can load it."""

from __future__ import annotations

import io
import pickle
import sys
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle


def pickled(value: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """cloudpickle, but for two things that it sends in a form that is of no use elsewhere."""

    def reducer_override(self, value: Any) -> Any:
        ray = sys.modules.get("ray")
        if isinstance(value, getattr(ray, "ObjectRef", ())):  # without its owner's address, `ray.get` waits for ever
            return pickle.loads, (sys.modules["ray.cloudpickle"].dumps(value),)
        if isinstance(value, (FunctionType, type, ModuleType)):
            name = value.__name__ if isinstance(value, ModuleType) else value.__module__
            if _was_loaded_by_path(name):  # only its name would be sent
                cloudpickle.register_pickle_by_value(sys.modules[name])
        return super().reducer_override(value)


def _was_loaded_by_path(name: str) -> bool:
    module = sys.modules.get(name)
    if name == "__main__" or not isinstance(module, ModuleType) or module.__name__ != name:
        return False
    return str(vars(module).get("__file__")).endswith(".py") and not _can_be_imported(name)


def _can_be_imported(name: str) -> bool:
    parent, _, _ = name.rpartition(".")
    folders = getattr(sys.modules.get(parent), "__path__", []) if parent else None
    is_found = any(finder.find_spec(name, folders) for finder in sys.meta_path if hasattr(finder, "find_spec"))
    return is_found and (not parent or _can_be_imported(parent))
