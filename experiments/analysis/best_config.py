"""best.yaml: the winner's parameters, as a config that Hydra can take."""

import json
from collections.abc import Mapping
from typing import Any

import yaml

from thalweg.experiments.runs.journal import to_json


def nested(params: Mapping[str, Any]) -> dict[str, Any]:
    """A name stays whole if a part of it is a parameter too, as `optimizer` is of `optimizer.lr`."""
    config: dict[str, Any] = {}
    for name, value in params.items():
        parts = name.split(".")
        is_whole = not all(parts) or any(".".join(parts[:length]) in params for length in range(1, len(parts)))
        *path, last = [name] if is_whole else parts
        level = config
        for part in path:
            level = level.setdefault(part, {})
        level[last] = value
    return config


class _Dumper(yaml.SafeDumper):
    """Quotes text such as 1e-3, which Hydra would read as a number though PyYAML does not."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", text, "'" if text.lstrip("+-.")[:1].isdigit() else None)


_Dumper.add_representer(str, _Dumper.represent_text)


def best_yaml(params: Mapping[str, Any]) -> str:
    config = yaml.dump(nested(json.loads(to_json(params))), Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    return f"# The best trial of this search. A resume writes this file again.\n{config}"
