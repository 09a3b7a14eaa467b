"""Cutting a grid into pools: neighbouring nodes that hold enough people to meet among.

A node may hold five people, or a tenth of one. If a case met only those, it would count among its
own contacts and use them up, and the answer would depend on the mesh.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Array, Integers
from spatialsir.problem.setup import DENSITY_FLOOR, Setup
from spatialsir.space.sites import Edges

PEOPLE_IN_A_POOL = 100  # A case is then at most 1% of those whom it meets.
_ALIKE = 4.0  # The most by which the densities in a pool differ from that of its first node.
_FAIRLY_ALIKE = 16.0  # The same for a remnant that joins a pool.


class Pools(NamedTuple):
    """The nodes in an `order` in which each pool is a range, from one of the `starts` to the next.

    The pools of a stretch of land stand together, and `following` leads round them. In that order,
    `of_node` is each node's pool and `share` its part of the pool's people.
    """

    order: Integers
    starts: Integers
    following: Integers
    of_node: Integers
    share: Array

    @property
    def size(self) -> int:
        """How many pools there are."""
        return len(self.following)

    def summed(self, values: Array) -> Array:
        """The sums over each pool, of values along a last axis of the grid's own nodes."""
        return np.add.reduceat(values[..., self.order], self.starts[:-1], axis=-1)

    def unordered(self, values: Array) -> Array:
        """Values along a last axis in this order, in that of the grid."""
        result = np.empty_like(values)
        result[..., self.order] = values
        return result


def edges_of(setup: Setup) -> Edges:
    """Those along which the default scheme diffuses."""
    return setup.graph.repaired.edges


def pools_of(setup: Setup) -> Pools:
    """No pool reaches over a district's border, or from a town into empty land."""
    from scipy.sparse import coo_array, csgraph

    grid = setup.graph
    first, second = edges_of(setup).ends.T
    graph = coo_array((np.ones(len(first)), (first, second)), (grid.size, grid.size)).tocsr()
    graph = (graph + graph.T).tocsr()
    land = csgraph.connected_components(graph, directed=False)[1]
    district = setup.sites.district_of if setup.sites.district_names else np.zeros(grid.size, int)
    seeds = np.arange(grid.size)
    if grid.dimensions > 1:
        seeds = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    density = _density(setup)
    labels = _Growth(graph.indptr, graph.indices, district, density, grid.mass).labels(seeds)
    order = np.lexsort((labels, district, land))
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1, append=-1))
    of_node = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    weights = (grid.mass * np.maximum(density, DENSITY_FLOOR * density.mean() or 1.0))[order]
    share = weights / np.add.reduceat(weights, starts[:-1])[of_node]
    return Pools(order, starts, _round_each(land[order[starts[:-1]]]), of_node, share)


def _density(setup: Setup) -> Array:
    """The people to reckon with. Where they will spread out, no land stays empty."""
    density = setup.people()
    uninfected = set(setup.model.people) - set(setup.model.infected)
    if setup.inputs.mobility == "fickian" and not uninfected.isdisjoint(setup.equations.diffusion):
        return np.maximum(density, setup.sites.integrate(density) / setup.sites.mass.sum())
    return density


def _round_each(land: Integers) -> Integers:
    following = np.arange(1, len(land) + 1)
    firsts = np.flatnonzero(np.diff(land, prepend=-1))
    following[np.append(firsts[1:], len(land)) - 1] = firsts
    return following


class _Growth:
    """Grows each pool breadth first from a seed. It works on lists, which Python reads quickly."""

    def __init__(
        self,
        starts: Integers,
        neighbours: Integers,
        district: Integers,
        density: Array,
        mass: Array,
    ) -> None:
        self._starts: list[int] = starts.tolist()
        self._neighbours: list[int] = neighbours.tolist()
        self._district: list[int] = district.tolist()
        self._density: list[float] = density.tolist()
        self._people: list[float] = (density * mass).tolist()
        self._labels = [-1] * len(mass)
        self._sizes: list[float] = []

    def labels(self, seeds: Integers) -> Integers:
        """Each node's pool. Pools that are made one after another lie near each other."""
        for seed in seeds.tolist():
            if self._labels[seed] < 0:
                self._grow(seed)
        return np.array(self._labels)

    def _grow(self, seed: int) -> None:
        label = self._labels[seed] = len(self._sizes)
        members, people = [seed], self._people[seed]
        for node in members:
            if not 0 < people < PEOPLE_IN_A_POOL:
                break
            for other in self._beside(node, seed, _ALIKE):
                is_free = self._labels[other] < 0 and self._people[other] < PEOPLE_IN_A_POOL
                if is_free and people < PEOPLE_IN_A_POOL:
                    self._labels[other] = label
                    members.append(other)
                    people += self._people[other]
        self._sizes.append(people)
        if 0 < people < PEOPLE_IN_A_POOL / 2:
            self._merge(members, label)

    def _merge(self, members: list[int], label: int) -> None:
        beside = functools.partial(self._beside, seed=members[0], ratio=_FAIRLY_ALIKE)
        others = {self._labels[other] for node in members for other in beside(node)} - {-1, label}
        if others:
            smallest = min(sorted(others), key=self._sizes.__getitem__)
            self._sizes[smallest] += self._sizes[label]
            for node in members:
                self._labels[node] = smallest

    def _beside(self, node: int, seed: int, ratio: float) -> list[int]:
        """A node's neighbours in the seed's district, with a density near to the seed's."""
        low, high = self._density[seed] / ratio, self._density[seed] * ratio
        return [
            other
            for other in self._neighbours[self._starts[node] : self._starts[node + 1]]
            if low <= self._density[other] <= high and self._district[other] == self._district[seed]
        ]
