"""Sharing the nodes of a finer mesh among the districts of the old one."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spatialsir.arrays import Array, Integers, Mask, frozen
from spatialsir.space.sites import Sites

_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly, so tied nodes alternate along a border.
_TIE = 1e-6  # Less than any true difference between two weights.


def inherited_districts(
    old: Sites, density: Array, weights: sparse.csr_array[np.float64], mass: Array
) -> Integers:
    """The district of each new node, which has a `mass` and interpolates by a row of `weights`.

    A node between two districts has people from both. Along each border the nodes nearest to one
    side go to it until it has its people back, and the rest go to the other.
    """
    labels = old.district_of
    count = len(old.district_names)
    of_parent = labels[weights.indices]
    result = np.minimum.reduceat(of_parent, weights.indptr[:-1])
    disputed = np.flatnonzero(result != np.maximum.reduceat(of_parent, weights.indptr[:-1]))
    if not disputed.size:
        return frozen(result)
    rows = weights[disputed]
    membership = sparse.csr_array((np.ones(old.size), labels, np.arange(old.size + 1)))
    nearness = sparse.csr_array(rows @ membership)
    # Where nobody lives, it is the area that is kept.
    weighted = sparse.diags_array(density + 1e-9 * (density.mean() or 1.0)) @ membership
    people = sparse.csr_array(rows @ weighted)

    one, other = _two_nearest(nearness)
    nodes = np.arange(len(disputed))
    lead = nearness[nodes, one] - nearness[nodes, other] + _TIE * (nodes * _GOLDEN % 1)
    held = mass[disputed] * people.sum(axis=1)
    # Where three districts meet, the third one's few people are shared between the other two.
    owed = held * people[nodes, one] / (people[nodes, one] + people[nodes, other])
    to_one = _first_up_to(one * count + other, -lead, held, owed)
    result[disputed] = np.where(to_one, one, other)
    return frozen(result)


def _two_nearest(nearness: sparse.csr_array[np.float64]) -> tuple[Integers, Integers]:
    """The columns of each row's two largest entries, the lower one first."""
    row = np.repeat(np.arange(nearness.shape[0]), np.diff(nearness.indptr))
    columns = nearness.indices[np.lexsort((-nearness.data, row))].astype(np.int64)
    nearest = columns[nearness.indptr[:-1]]
    second = columns[nearness.indptr[:-1] + 1]
    return np.minimum(nearest, second), np.maximum(nearest, second)


def _first_up_to(group: Integers, rank: Array, held: Array, owed: Array) -> Mask:
    """Whether each item is among the first of its group that together hold what it is owed."""
    _, group = np.unique(group, return_inverse=True)
    order = np.lexsort((rank, group))
    totals = np.bincount(group, held)
    taken = np.empty(len(held))
    taken[order] = np.cumsum(held[order]) - held[order] / 2
    taken -= (np.cumsum(totals) - totals)[group]
    return np.asarray(taken < np.bincount(group, owed)[group])
