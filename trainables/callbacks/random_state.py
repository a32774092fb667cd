"""The global random generators, which Lightning's and Keras's own checkpoints leave out."""

import pickle
import random
import sys
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.trainables.ranks.address import declared_rank


def _file_in(folder: Path) -> Path:
    return folder / f"random-state-{declared_rank() or 0}.pickle"


def save_random_state(folder: Path) -> None:
    state: dict[str, Any] = {"python": random.getstate(), "numpy": np.random.get_state()}
    if torch := sys.modules.get("torch"):
        state["torch"] = torch.get_rng_state().numpy()
        if torch.cuda.is_initialized():
            state["cuda"] = torch.cuda.get_rng_state().numpy()
    _file_in(folder).write_bytes(pickle.dumps(state))


def restore_random_state(folder: Path) -> None:
    state = pickle.loads(_file_in(folder).read_bytes())
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    if "torch" in state:
        torch = sys.modules["torch"]
        torch.set_rng_state(torch.from_numpy(state["torch"]))
        if "cuda" in state and torch.cuda.is_available():
            torch.cuda.set_rng_state(torch.from_numpy(state["cuda"]))
