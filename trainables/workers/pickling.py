"""Pickles an objective so that another process can load it."""

import io
import os
import pickle
import sys
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from thalweg.trainables.workers.script import Script


def pickled(value: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def pickled_with_script(objective: Any) -> bytes:
    """The pickle of a `Script`."""
    main, pickler = sys.modules["__main__"], _Pickler(file := io.BytesIO())
    path, spec = getattr(main, "__file__", None), getattr(main, "__spec__", None)
    program = path and os.path.abspath(path), spec and spec.name, list(sys.argv), os.getcwd()
    # The definitions are gathered while the objective is pickled, which comes first.
    pickler.dump(Script(objective, pickler.definitions, *program))
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """cloudpickle, but for two things that it sends in a form that is of no use elsewhere."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.definitions: dict[tuple[str, str], Any] = {}

    def reducer_override(self, value: Any) -> Any:
        ray = sys.modules.get("ray")
        if isinstance(value, getattr(ray, "ObjectRef", ())):  # without its owner's address, `ray.get` waits for ever
            return pickle.loads, (sys.modules["ray.cloudpickle"].dumps(value),)
        if isinstance(value, (FunctionType, type, ModuleType)):
            name = value.__name__ if isinstance(value, ModuleType) else value.__module__
            if is_by_path := _was_loaded_by_path(name):  # only its name would be sent
                cloudpickle.register_pickle_by_value(sys.modules[name])
            own_name = value.__name__
            if (is_by_path or name == "__main__") and getattr(sys.modules[name], own_name, None) is value:
                self.definitions[name, own_name] = value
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
