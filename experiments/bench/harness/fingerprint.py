"""A short key for the code that some functions and classes rest on.

It covers their definitions, every definition in the same package that those name in turn, and the versions of the
libraries that they name. Comments, docstrings, layout and the rest of each file make no difference.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import hashlib
import importlib.metadata
import inspect
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

Dotted: TypeAlias = tuple[str, ...]

# A run picks one entry from each of these and names it itself. Following them would tie every run to all entries.
CATALOGUES = frozenset({"SEARCHERS", "RIVALS", "SUITES"})
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_UNNAMED = ""  # stands for the statements that bind no name, and so may affect any


@dataclass(frozen=True)
class _Module:
    statements: dict[str, list[ast.stmt]]  # the top-level ones, by the names that they bind
    imports: dict[str, Dotted]


def fingerprint(code: Iterable[Any], facts: Any = None) -> str:
    """The key of the functions and classes in `code`, and of `facts`, whose repr must be the same in every process."""
    parts = {part for item in code for name in _names_of(item) for part in _rests_on(name)}
    return hashlib.sha256(repr((sorted(parts), facts)).encode()).hexdigest()[:16]


@functools.cache
def library_version(module: str) -> str:
    """The version of what provides a top-level module, or nothing if it is not installed."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(module)
    return " ".join(map(importlib.metadata.version, _providers().get(module, ())))


_providers = functools.cache(importlib.metadata.packages_distributions)


def _names_of(item: Any) -> set[Dotted]:
    """The top-level definitions that hold `item` and the functions that it was made from."""
    names, seen, waiting = set(), set(), [item]
    while waiting:
        item = waiting.pop()
        if id(item) in seen or not callable(item):
            continue
        seen.add(id(item))
        if isinstance(item, functools.partial):
            waiting += [item.func, *item.args, *item.keywords.values()]
            continue
        if inspect.isfunction(item):
            waiting += inspect.getclosurevars(item).nonlocals.values()
        owner = item if hasattr(item, "__qualname__") else type(item)
        # A lambda at the top level has no name to look up, so its whole module counts.
        outermost = [name for name in owner.__qualname__.split(".")[:1] if name.isidentifier()]
        names.add((*(getattr(owner, "__module__", None) or "builtins").split("."), *outermost))
    return names


@functools.cache
def _rests_on(root: Dotted) -> frozenset[str]:
    """The text of each definition that `root` leads to, and each library name with its version."""
    parts, seen, waiting = set(), set(), [root]
    while waiting:
        if (dotted := waiting.pop()) in seen:
            continue
        seen.add(dotted)
        module, inside = _split(dotted) if dotted[0] == root[0] else ((), dotted)
        if not module:
            version = "" if dotted[0] in sys.stdlib_module_names else library_version(dotted[0])
            parts.add(f"{'.'.join(dotted)} {version}")
            continue
        source = _read(module)
        if not inside:
            waiting += [(*module, name) for name in source.statements]
        elif inside[0] in source.imports:
            waiting.append(source.imports[inside[0]] + inside[1:])
        elif inside[0] in source.statements and inside[0] not in CATALOGUES:
            waiting.append((*module, _UNNAMED))
            for statement in source.statements[inside[0]]:
                text, uses = _text_and_uses(statement, module)
                parts.add(text)
                waiting += uses
    return frozenset(parts)


@functools.cache
def _file_of(module: Dotted) -> Path | None:
    top = getattr(sys.modules.get(module[0]), "__file__", None)
    if top is None or not module[-1]:
        return None
    if len(module) == 1:
        return Path(top) if top.endswith(".py") else None
    path = Path(top).parent.joinpath(*module[1:])
    return next((file for file in (path / "__init__.py", path.with_suffix(".py")) if file.is_file()), None)


def _split(dotted: Dotted) -> tuple[Dotted, Dotted]:
    """The longest start of `dotted` that is a module with source, and the rest."""
    length = next((length for length in range(len(dotted), 0, -1) if _file_of(dotted[:length])), 0)
    return dotted[:length], dotted[length:]


@functools.cache
def _read(module: Dotted) -> _Module:
    file = _file_of(module)
    assert file is not None
    tree = ast.parse(file.read_bytes())
    package = module if file.name == "__init__.py" else module[:-1]
    imports: dict[str, Dotted] = {}
    for node in ast.walk(tree):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            imports.update(_imported(node, package))
        elif isinstance(node, (ast.Module, *_DEFINITIONS)) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    statements = defaultdict(list)
    for statement in tree.body:
        for name in _bound_by(statement):
            statements[name].append(statement)
    return _Module(dict(statements), {name: target for name, target in imports.items() if name not in statements})


def _imported(node: ast.Import | ast.ImportFrom, package: Dotted) -> Iterator[tuple[str, Dotted]]:
    for alias in node.names:
        path = tuple(alias.name.split("."))
        if isinstance(node, ast.Import):
            yield (alias.asname, path) if alias.asname else (path[0], path[:1])
        else:
            base = package[: len(package) + 1 - node.level] if node.level else ()
            yield alias.asname or alias.name, (*base, *(node.module.split(".") if node.module else ()), *path)


def _bound_by(statement: ast.stmt) -> set[str]:
    if isinstance(statement, (ast.Import, ast.ImportFrom)):
        return set()
    if isinstance(statement, _DEFINITIONS):
        return {statement.name}
    if isinstance(statement, (ast.Assign, ast.AnnAssign)):
        targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
        return {node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name)}
    return {_UNNAMED}


@functools.cache
def _text_and_uses(statement: ast.stmt, module: Dotted) -> tuple[str, list[Dotted]]:
    source = _read(module)
    uses: list[Dotted] = []
    waiting: list[ast.AST] = [statement]
    while waiting:
        node = waiting.pop()
        attributes: Dotted = ()
        while isinstance(node, ast.Attribute):
            attributes = (node.attr, *attributes)
            node = node.value
        if isinstance(node, ast.Name) and (node.id in source.imports or node.id in source.statements):
            uses.append((*module, node.id, *attributes))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value.endswith(".py"):
            script = (*module[:-1], node.value.removesuffix(".py"))  # a neighbour that is run as a program
            uses += [script] if script[-1].isidentifier() and _file_of(script) else []
        waiting += ast.iter_child_nodes(node)
    return ast.unparse(statement), uses
