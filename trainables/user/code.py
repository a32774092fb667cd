"""Imports a user's own code: a function given as FILE:NAME, or anything named by `_target_`."""

import ast
import copy
import functools
import importlib
import importlib.util
import inspect
import operator
import pkgutil
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import thalweg
from thalweg.errors import InputError, unknown
from thalweg.trainables.job import FatalError

_HYDRA_KEYS = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def look_in(folder: Path) -> None:
    """Puts `folder` first for imports, as if the user's script were run there.

    A checkout of Thalweg leaves the path, or its `conf` and `experiments` would hide the user's.
    """
    checkout = Path(thalweg.__file__).resolve().parents[1]
    if (checkout / "run.py").exists():
        sys.path[:] = [entry for entry in sys.path if Path(entry or ".").resolve() != checkout]
    sys.path.insert(0, str(folder.resolve()))


def locate(target: str) -> Any:
    """The object that a dotted name, or MODULE:NAME, refers to."""
    if not target.startswith("thalweg."):
        look_in(Path.cwd())
    try:
        return pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        module = target.rpartition(":" if ":" in target else ".")[0]
        if isinstance(error, AttributeError) and module and not hasattr(sys.modules.get(module), "__file__"):
            importlib.import_module(module)  # resolve_name hides why a submodule failed to import
        raise InputError(f"'{target}' cannot be imported ({error}). Check the name and the current folder.") from None


def is_built_in(description: Mapping[str, Any]) -> bool:
    """Whether no Python code of the user's runs in the process that hosts this trainable."""
    return description["_target_"].startswith("thalweg.trainables.") and "objective" not in description


def _built(value: Any) -> Any:
    """A value of a config, in which each mapping with a `_target_` has been called as Hydra would."""
    if isinstance(value, list):
        return [_built(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    if "_target_" not in value:
        return {key: _built(item) for key, item in value.items()}
    call = _bound(value)
    return call if value.get("_partial_") or _awaits_parameters(call) else call()


def _bound(description: Mapping[str, Any]) -> functools.partial[Any]:
    build = _built if description.get("_recursive_", True) else copy.deepcopy
    options = {key: build(value) for key, value in description.items() if key not in _HYDRA_KEYS}
    return functools.partial(locate(description["_target_"]), *build(description.get("_args_", [])), **options)


def _awaits_parameters(call: functools.partial[Any]) -> bool:
    """Whether it is a function whose first argument is still missing."""
    if not inspect.isfunction(call.func):
        return False
    first = next(iter(inspect.signature(call).parameters.values()), None)
    return first is not None and first.default is first.empty and first.kind not in _VARIADIC


def instantiate(description: Mapping[str, Any]) -> Any:
    """Calls `_target_` with the other keys, as Hydra does. A function that takes the parameters is used as it is."""
    trainable = _built(description)
    if not callable(trainable):
        raise InputError(
            f"{description['_target_']} gave {trainable!r:.80}, which cannot be called with the parameters. "
            "Name a function of the parameters, or a class with __call__."
        )
    return trainable


def check_objective(objective: str) -> tuple[Path | None, str]:
    """The file (None for a module) and the function's name. Finds a mistake in either without running anything."""
    source, colon, name = objective.rpartition(":")
    if not (colon and source and name):
        raise InputError(f"objective={objective} names no function. Write it as path/to/file.py:function.")
    if not source.endswith(".py"):
        return None, name
    path = Path(source)
    try:
        tree = ast.parse(path.read_bytes(), source)
    except OSError as error:
        raise InputError(f"The objective's file {path} cannot be read ({error.strerror}). Check the path.") from None
    except (SyntaxError, ValueError) as error:
        raise InputError(f"The objective's file is not valid Python: {error}.") from None
    names = {getattr(node, key, None) for node in ast.walk(tree) for key in ("name", "asname", "id")}
    if not names & {name.partition(".")[0], "*"}:
        raise unknown(f"function in {path}:", name, [n.name for n in tree.body if isinstance(n, ast.FunctionDef)])
    return path, name


def find(target: str) -> Any:
    """The object that FILE.py:NAME, MODULE:NAME or a dotted name refers to."""
    source, _, name = target.rpartition(":")
    if not source.endswith(".py"):
        return locate(target)
    if not Path(source).is_file():
        raise InputError(f"There is no file {source}, which '{target}' names. Check the path.")
    module = _import_file(Path(source))
    if not hasattr(module, name):
        raise unknown(f"name in {source}:", name, [known for known in vars(module) if not known.startswith("_")])
    return getattr(module, name)


def _import_file(path: Path) -> Any:
    look_in(Path.cwd())
    look_in(path.parent)
    root, name = path.resolve().parent, path.stem
    while (root / "__init__.py").exists():  # so that relative imports work
        root, name = root.parent, f"{root.name}.{name}"
    if "." in name and name != path.stem:
        look_in(root)
        return importlib.import_module(name)
    name = f"thalweg_objective_{name}" if name in sys.modules else name
    spec = importlib.util.spec_from_file_location(name, path.resolve())
    assert spec and spec.loader
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def nest(params: Mapping[str, Any], paths: Mapping[str, Sequence[str]] | None = None) -> dict[str, Any]:
    """{"a.b": 1} as {"a": {"b": 1}}. If `paths` are given, they say what is nested, and dots do not."""
    nested: dict[str, Any] = {}
    for name, value in params.items():
        *path, last = name.split(".") if paths is None else paths.get(name, [name])
        level = nested
        for part in path:
            level = level.setdefault(part, {})
        level[last] = value
    return nested


class Function:
    """A user's function. It gets one dict, or keywords if its arguments are named after the parameters."""

    def __init__(self, objective: str, nested: bool = False) -> None:
        path, name = check_objective(objective)
        function = operator.attrgetter(name)(_import_file(path)) if path else locate(objective)
        self._function: Callable[..., Any] = function
        self._nested = nested
        self._signature = inspect.signature(function)

    def _takes_keywords(self, params: Mapping[str, Any]) -> bool:
        arguments = self._signature.parameters
        first = next(iter(arguments.values()), None)
        if first is None or first.name in params or first.kind in (first.VAR_KEYWORD, first.KEYWORD_ONLY):
            return True
        return first.default is not first.empty and not arguments.keys().isdisjoint(params)

    def __call__(self, params: dict[str, Any]) -> Any:
        params = nest(params) if self._nested else params
        if not self._takes_keywords(params):
            return self._function(params)
        arguments = self._signature.parameters
        takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
        if not takes_any and (unwanted := [name for name in params if name not in arguments]):
            raise FatalError(
                f"The objective takes ({', '.join(arguments)}), and has no argument for the parameter "
                f"'{unwanted[0]}'. Add one, or have it take a single dict of all parameters."
            )
        return self._function(**params)
