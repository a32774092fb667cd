"""ProSRS (prosrs-paper, algorithm 1): RBF regression, stochastic response surfaces and a zoom tree.

An iteration proposes one point for each worker. The next begins when those have been handed out, with whatever
results have arrived, so no worker waits for the slowest trial.
"""

import math
from typing import Any, TypedDict, cast

import numpy as np
from scipy.spatial.distance import pdist

from thalweg.searchers.base import ModelSearcher
from thalweg.searchers.models.rbf import MultiquadricRegression, distances
from thalweg.searchers.solvers.candidates import pick
from thalweg.searchers.space.designs import latin_hypercube
from thalweg.searchers.space.parameters import Array

# Table 1. Sigma starts at 0.1 and is critical below 0.025, which is its third halving.
SIGMA, CRITICAL_HALVINGS, DELTA_GAMMA = 0.1, 3, 2.0
BETA, BETA_MIN, ZOOM, RESOLUTION = 0.02, 0.01, 0.4, 0.01
MAX_POINTS = 250
MAX_CANDIDATES = 10_000


class Node(TypedDict):
    """A box of the zoom tree, with the strength of its exploitation (section 2.4)."""

    low: list[float]
    high: list[float]
    parent: int | None  # its place in the tree
    depth: int
    beta: float  # the chance of zooming out in an iteration
    p: float  # about the share of candidates that are uniform
    halvings: int  # of sigma
    failures: int  # iterations in a row without a new best


class ProsrsState(TypedDict):
    """The zoom tree since the last restart, and the batch that is being handed out."""

    first: int  # the first row since the restart
    tree: list[Node]
    node: int  # the current node's place in the tree
    updated: int  # how many results there were at the last update of the strength
    iteration: int
    batch: list[list[float]]
    next: int  # the place in the batch of the next point


def new_node(low: Array, high: Array, parent: int | None, depth: int) -> Node:
    return Node(
        low=low.tolist(), high=high.tolist(), parent=parent, depth=depth, beta=BETA, p=1.0, halvings=0, failures=0
    )


def effective_count(points: Array) -> int:
    """How many cells of a grid with ceil(n^(1/d)) cells a side hold a point of the unit cube (section 2.4)."""
    count, dim = points.shape
    cells = max(1, int(count ** (1 / dim)) - 1)
    while cells**dim < count:  # in integers: 3125^(1/5) is above 5 in floats
        cells += 1
    return len(np.unique(np.minimum((points * cells).astype(int), cells - 1), axis=0))


class Prosrs(ModelSearcher):
    """Searches noisy objectives on many workers, by a smoothing RBF in a box that zooms in and out."""

    handles = frozenset({"conditions"})

    def __init__(self, space: Any, **common: Any) -> None:
        super().__init__(space, **common)
        self.state.update(ProsrsState(first=0, tree=[], node=0, updated=0, iteration=0, batch=[], next=0))

    @property
    def _memory(self) -> ProsrsState:
        return cast(ProsrsState, self.state)

    def _propose(self) -> Array:
        state = self._memory
        if state["next"] >= len(state["batch"]):
            state["batch"] = self._iterate().tolist()
            state["next"] = 0
        state["next"] += 1
        self.notes.update(p=self._node["p"], sigma=SIGMA / 2 ** self._node["halvings"], depth=self._node["depth"])
        return np.array(state["batch"][state["next"] - 1])

    @property
    def _node(self) -> Node:
        return self._memory["tree"][self._memory["node"]]

    def _restart(self, first: int) -> Array:
        """A new tree, and a maximin Latin hypercube of ceil(3 / q) q points."""
        dim = self.space.dim
        root = new_node(np.zeros(dim), np.ones(dim), parent=None, depth=0)
        self._memory.update(
            {"first": first, "tree": [root], "node": 0, "updated": len(self.history.told), "iteration": 0}
        )
        size = math.ceil(3 / self.workers) * self.workers
        if self.region.constrained:
            return self.region.sample(size, self.rng)
        return max((latin_hypercube(size, dim, self.rng) for _ in range(10)), key=lambda points: pdist(points).min())

    def _rows_in(self, node: Node) -> Array:
        rows = self.history.finished(self._memory["first"])
        x = self.history.x[rows]
        return rows[((x >= np.array(node["low"]) - 1e-12) & (x <= np.array(node["high"]) + 1e-12)).all(axis=1)]

    def _iterate(self) -> Array:
        history, state = self.history, self._memory
        if not state["tree"]:
            return self._restart(0)
        if len(self._rows_in(self._node)) < 2 and self._node["parent"] is None:
            return self._far_point()[None]
        # With one worker, a pair of weights makes an iteration.
        if len(history.told) - state["updated"] >= max(self.workers, 2):
            self._update_strength(history.told[state["updated"] :])
            state["updated"] = len(history.told)
            if self._node["halvings"] >= CRITICAL_HALVINGS and not self._zoom_in():
                return self._restart(len(history))
            if self._node["parent"] is not None and self.rng.random() < self._node["beta"]:
                state["node"] = self._node["parent"]
        state["iteration"] += 1
        weights = np.linspace(0.3, 1, self.workers).tolist() if self.workers > 1 else [(1, 0.3)[state["iteration"] % 2]]
        return self._select(weights)

    def _update_strength(self, fresh: list[int]) -> None:
        """Algorithm 2."""
        node, history = self._node, self.history
        rows = self._rows_in(node)
        if node["p"] >= 0.1:
            low, high = np.array(node["low"]), np.array(node["high"])
            node["p"] *= effective_count((history.x[rows] - low) / (high - low)) ** (-1 / self.space.dim)
        elif history.ranked(rows)[0] in fresh:
            node["failures"] = 0
        else:
            node["failures"] += 1
            if node["failures"] >= max(math.ceil(self.space.dim / max(self.workers, 2)), 2):
                node["failures"] = 0
                node["halvings"] += 1

    def _fit(self) -> tuple[MultiquadricRegression, Array, Array]:
        """The node's surrogate, the points it was fitted to, and the one of them that it rates best."""
        rows = self._rows_in(self._node)
        if len(rows) > MAX_POINTS:  # keeps the cost of a step flat
            gaps = self.history.x[rows] - self.history.x[self.history.ranked(rows)[0]]
            rows = rows[np.argsort(np.linalg.norm(gaps, axis=1), kind="stable")[:MAX_POINTS]]
        x = self.space.features(self.history.x[rows])
        model = MultiquadricRegression(x, self.history.filled(rows), -DELTA_GAMMA * self._node["halvings"])
        return model, x, self.history.x[rows[model(x).argmin()]]

    def _zoom_in(self) -> bool:
        """Section 2.5. False if the child would be finer than the resolution (eq. 4)."""
        tree, here, node = self._memory["tree"], self._memory["node"], self._node
        best = self._fit()[2]
        children = [
            k for k, c in enumerate(tree) if c["parent"] == here and ((c["low"] <= best) & (best <= c["high"])).all()
        ]
        if children:
            k = min(children, key=lambda k: float(np.linalg.norm(np.add(tree[k]["low"], tree[k]["high"]) / 2 - best)))
            tree[k]["beta"] = max(tree[k]["beta"] / 2, BETA_MIN)
        else:
            half = np.where(self.space.categorical, 1.0, ZOOM / 2 * np.subtract(node["high"], node["low"]))
            low, high = np.maximum(best - half, node["low"]), np.minimum(best + half, node["high"])
            tree.append(new_node(low, high, parent=here, depth=node["depth"] + 1))
            k = len(tree) - 1
        node.update({"p": 1.0, "halvings": 0, "failures": 0})
        self._memory["node"] = k
        sides = np.subtract(tree[k]["high"], tree[k]["low"]) * len(self._rows_in(tree[k])) ** (-1 / self.space.dim)
        return not ((sides < RESOLUTION) | self.space.categorical).all()

    def _select(self, weights: list[float]) -> Array:
        """Section 2.3: uniform candidates (type I) and Gaussian ones around the best point (type II)."""
        node, dim = self._node, self.space.dim
        model, known, best = self._fit()
        low, high = np.array(node["low"]), np.array(node["high"])
        count = min(1000 * dim, MAX_CANDIDATES)
        uniform = count * math.floor(10 * node["p"]) // 10
        # On a discrete axis a step must be able to reach the next level.
        sigma = np.maximum(SIGMA / 2 ** node["halvings"] * (high - low), 0.4 * self.space.spacing(best))
        near = np.clip(best + sigma * self.rng.standard_normal((count - uniform, dim)), low, high)
        points = self.region.admit(np.vstack([self.rng.uniform(low, high, (uniform, dim)), near]), self.rng)
        features = self.space.features(points)
        known = np.vstack([known, self.space.features(self.history.x[list(self.history.pending)])])
        return points[pick(features, model(features), distances(features, known).min(axis=1), weights, 1e-7)]
