"""Parameters as a person types them, in a shell or in a form."""

import contextlib
import json
from collections.abc import Mapping
from typing import Any

from thalweg.experiments.config.spaces.numbers import number_in
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import OUTSIDE

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def typed_values(texts: Mapping[str, str], space: Space) -> dict[str, Any]:
    """Each as the first reading that its parameter takes: the text itself, a number, a truth, or JSON."""
    values = {}
    for name, text in texts.items():
        readings = [text, number_in(text), _WORDS.get(text.strip().lower(), text)]
        with contextlib.suppress(ValueError, RecursionError):
            readings.append(json.loads(text))
        parameter = space.parameters.get(name)
        taken = (reading for reading in readings if parameter and parameter.recognised(reading) is not OUTSIDE)
        values[name] = next(taken, readings[1])
    return values
