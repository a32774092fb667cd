"""The N queens puzzle (zero-order-notes)."""

from collections.abc import Mapping
from typing import Any

import numpy as np


class Queens:
    """How many pairs of queens attack each other. `order` gives each column's row, so only diagonals can."""

    silent = True

    def __call__(self, params: Mapping[str, Any]) -> int:
        rows = np.array(params["order"])
        columns = np.arange(len(rows))
        counts = np.bincount(np.concatenate([rows + columns, rows - columns + 3 * len(rows)]))
        return int(counts @ (counts - 1)) // 2
