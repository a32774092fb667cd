"""Numbers as people write them in a space file or a sweep file."""

import re
from typing import Any

from thalweg.errors import InputError


def number_in(value: Any) -> Any:
    """Parses a number that was quoted or written with a decimal comma. Other values are returned unchanged."""
    if not isinstance(value, str):
        return value
    text = value.strip().replace("\u2212", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise InputError(f"'{value}' may have a decimal comma or a thousands separator. Write it without the comma.")
    if re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    return float(text.replace(",", ".")) if re.fullmatch(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?", text) else value
