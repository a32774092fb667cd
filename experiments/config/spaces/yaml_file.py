"""Reads a user's YAML by the rules of YAML 1.2: `1e-3` is a number, and `no`, `on` and `1:30` are text.

A sweep file can be read by W&B's rules instead.
"""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from thalweg.errors import InputError
from thalweg.trainables.data.text_files import read_text

MAX_BYTES = 2**20
MAX_DEPTH = 30
MAX_VALUES = 200_000  # counted with aliases expanded


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]
    _depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise yaml.MarkedYAMLError(problem=f"it is nested over {MAX_DEPTH} deep", problem_mark=self.get_mark())
        node = super().compose_node(parent, index)
        self._depth -= 1
        if isinstance(node, yaml.MappingNode):
            keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode) and key.value != "<<"]
            if len(set(keys)) < len(keys):
                twice = next(key for k, key in enumerate(keys) if key in keys[:k])
                raise yaml.MarkedYAMLError(problem=f"'{twice}' is given twice", problem_mark=node.start_mark)
        return node


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?\d+(_\d+)*",
    "float": r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?\.(inf|Inf|INF)",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda loader, node: int(node.value))  # 010 is ten


class _SweepLoader(_Loader):
    """W&B's client reads YAML 1.1, where `no` is false and `010` is 8. Keys and dates stay text, as they are in JSON.

    The client leaves `1e-3` as text. W&B's server then parses it as a number, and as an integer if it is whole.
    """

    _keys: tuple[str, ...] = ()

    def compose_node(self, parent: Any, index: Any) -> Any:
        outer = self._keys
        if isinstance(index, yaml.ScalarNode):
            self._keys = (*outer, index.value.lower())
        event = self.peek_event()  # type: ignore[no-untyped-call]
        node = super().compose_node(parent, index)
        is_key = isinstance(parent, yaml.MappingNode) and index is None
        if isinstance(event, yaml.ScalarEvent) and event.implicit[0] and not is_key:
            self._retag(node)
        self._keys = outer
        return node

    def _retag(self, node: yaml.ScalarNode) -> None:
        tag = yaml.resolver.Resolver().resolve(yaml.ScalarNode, node.value, (True, False))  # type: ignore[no-untyped-call]
        if tag.endswith(":int"):
            node.tag, node.value = tag, str(yaml.SafeLoader.construct_yaml_int(self, node))
        elif tag.endswith((":bool", ":float", ":null")):
            node.tag = tag
        elif not node.tag.endswith(":float") or self._keys[:1] != ("parameters",):
            node.tag = self.DEFAULT_SCALAR_TAG
        elif {"value", "values"} & set(self._keys) and float(node.value).is_integer() and abs(float(node.value)) < 1e15:
            node.tag, node.value = "tag:yaml.org,2002:int", str(int(float(node.value)))


def _check_size(root: Any, path: Path) -> None:
    """Aliases let a small file stand for a huge or endless tree."""
    stack, count = [(root, 0)], 0
    while stack:
        node, depth = stack.pop()
        count += 1
        if count > MAX_VALUES or depth > MAX_DEPTH:
            raise InputError(f"{path} expands to over {MAX_VALUES} values or {MAX_DEPTH} levels. Use fewer aliases.")
        if isinstance(node.value, list):
            children = (part for item in node.value for part in (item if isinstance(item, tuple) else [item]))
            stack.extend((child, depth + 1) for child in children)


def read_yaml(path: Path, as_wandb: bool = False) -> Any:
    text = read_text(path, MAX_BYTES).replace("\xa0", " ")
    indent = min(map(len, re.findall(r"(?m)^ +(?=\S)", text)), default=2)  # what a tab stands for
    text = re.sub(r"(?m)^[ \t]+|[ \t]+$|(?<=[:,\-])[ \t]+", lambda blank: blank[0].expandtabs(indent), text)
    try:
        loader = _SweepLoader(text) if as_wandb else _Loader(text)
        if (root := loader.get_single_node()) is None:
            return None
        _check_size(root, path)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}," if error.problem_mark else ""
        raise InputError(f"{path}{line} is not valid YAML: {error.problem}.") from None
    except (yaml.YAMLError, ValueError, LookupError, TypeError, AttributeError) as error:  # the last four from tags
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split()):.200}.") from None
