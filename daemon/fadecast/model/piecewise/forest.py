"""Which training windows are like a given one: those that share its leaves in extremely randomised trees.

The trees are fitted to remaining life, so alike means alike in what matters for it.
"""

import msgspec
import numpy as np
from numpy.typing import NDArray

from fadecast.samples import Floats

_TREES, _LEAF_ROWS = 48, 2  # every tree is stored in the model file, so there are few


class Forest(msgspec.Struct, frozen=True, eq=False):
    """The trees as arrays, with a row for each tree and its nodes depth first, so a left child is the next node."""

    column: NDArray[np.int16]
    threshold: NDArray[np.float16]  # minus infinity at a leaf
    right: NDArray[np.int16]  # how far on the right child is; 0 at a leaf
    leaves: NDArray[np.int16]  # of each training row
    depth: int

    def _leaves_of(self, figures: Floats) -> NDArray[np.int16]:
        """Give each row of figures its leaf in each tree."""
        start = np.arange(len(self.column)) * self.column.shape[1]
        column, threshold, right = self.column.ravel(), self.threshold.ravel(), self.right.ravel()
        node, row_start = np.tile(start, (len(figures), 1)), np.arange(len(figures))[:, None] * figures.shape[1]
        for _ in range(self.depth):
            node += np.where(figures.take(row_start + column.take(node)) <= threshold.take(node), 1, right.take(node))
        return np.asarray(node - start, np.int16)

    def nearest(self, figures: Floats, count: int) -> list[tuple[NDArray[np.intp], Floats]]:
        """Find the training rows that are most like each row of figures, with weights that add up to one."""
        return [self._sharing(leaves, count) for leaves in self._leaves_of(figures)]

    def _sharing(self, leaves: NDArray[np.int16], count: int) -> tuple[NDArray[np.intp], Floats]:
        trees, rows = np.divmod(np.flatnonzero(self.leaves == leaves[:, None]), self.leaves.shape[1])
        found, place = np.unique(rows, return_inverse=True)
        weights = np.bincount(place, 1 / np.bincount(trees)[trees])
        best = np.argsort(-weights, kind="stable")[:count]
        return found[best], weights[best] / weights[best].sum()


def grow_forest(figures: Floats, target: Floats, weights: Floats, seed: int) -> Forest:
    """Fit the trees to the target with scikit-learn, and copy them into plain arrays."""
    from sklearn.ensemble import ExtraTreesRegressor

    grown = ExtraTreesRegressor(_TREES, min_samples_leaf=_LEAF_ROWS, max_features=0.4, random_state=seed)
    trees = [estimator.tree_ for estimator in grown.fit(figures, target, weights).estimators_]
    shape = len(trees), max(tree.node_count for tree in trees)
    column, right, threshold = np.zeros(shape, np.int16), np.zeros(shape, np.int16), np.full(shape, -np.inf, np.float16)
    for number, tree in enumerate(trees):
        forks = np.flatnonzero(tree.children_right >= 0)
        column[number, forks], threshold[number, forks] = tree.feature[forks], tree.threshold[forks]
        right[number, forks] = tree.children_right[forks] - forks
    leaves = np.ascontiguousarray(grown.apply(figures).T, np.int16)
    return Forest(column, threshold, right, leaves, max(int(tree.max_depth) for tree in trees))
