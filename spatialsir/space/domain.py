"""What a line and a mesh have in common."""

from __future__ import annotations

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spatialsir.errors import InputError, unknown

Array = NDArray[Any]


class Edges(NamedTuple):
    """Off the diagonal, `-conductance` in the stiffness and `overlap` in the mass matrix."""

    ends: Array
    conductance: Array
    overlap: Array


def frozen(array: Array) -> Array:
    """The array, made read-only."""
    array.flags.writeable = False
    return array


def plain(text: object) -> str:
    """A name without its accents, letter case and spare spaces, for matching."""
    letters = unicodedata.normalize("NFKD", str(text).replace("’", "'").casefold())
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())


def words_of(text: object) -> str:
    """A name's words in a fixed order, so that "Salines, ses" is "ses Salines"."""
    return " ".join(sorted(re.findall(r"[\w+]+", plain(text))))


def matching(kind: str, wanted: object, names: Iterable[str], where: str = "") -> str:
    """The one of `names` that is `wanted`, exactly or else apart from accents,
    case and word order.
    """
    names = list(names)
    if wanted in names:
        return str(wanted)
    for form in (plain, words_of):
        if len(matches := [name for name in names if form(name) == form(wanted)]) == 1:
            return matches[0]
    raise unknown(kind, wanted, names, where)


class Domain(ABC):
    """Nodes with a length or area each, joined by edges, and perhaps grouped into districts."""

    points: Array
    _mass: Array
    _district_of: Array
    districts: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.points)

    @property
    def mass(self) -> Array:
        """The length or area that each node stands for."""
        return self._mass

    @property
    def district_of(self) -> Array:
        """Each node's index into `districts`."""
        if not self.districts:
            raise InputError(
                "This domain has no districts. Use a mesh that has: a bundled island, or one "
                "made by mesh_outline from named features."
            )
        return self._district_of

    def integrate(self, values: ArrayLike, *, by_district: bool = False) -> Any:
        """The integral of values at the nodes, which run along the last axis."""
        array = np.asarray(values, dtype=float)
        if array.ndim == 0:
            array = np.full(self.size, array)
        if array.shape[-1] != self.size:
            raise InputError(
                f"There are {array.shape[-1]} values for {self.size} nodes. Give one for each node."
            )
        if not by_district:
            return array @ self.mass
        labels, count = self.district_of, len(self.districts)
        sums = [np.bincount(labels, row * self.mass, count) for row in array.reshape(-1, self.size)]
        return np.reshape(sums, (*array.shape[:-1], count))

    def _within(self, districts: Iterable[str]) -> Array:
        """Whether each node lies in one of the named districts."""
        labels = self.district_of
        names = [matching("district", each, self.districts) for each in districts]
        return np.isin(labels, [self.districts.index(name) for name in names])

    @property
    def _coordinates(self) -> dict[str, Array]:
        return dict(zip("xy", self.points.reshape(self.size, -1).T, strict=False))

    def _distances(self, position: Iterable[float]) -> Array:
        offsets = self.points.reshape(self.size, -1) - np.array(list(position))
        return np.asarray(np.linalg.norm(offsets, axis=1))

    def _edge_lengths(self) -> Array:
        first, second = self.points.reshape(self.size, -1)[self._edges.ends.T]
        return np.asarray(np.linalg.norm(first - second, axis=1))

    @property
    @abstractmethod
    def _spacing(self) -> float:
        """The usual distance between nodes."""

    @property
    @abstractmethod
    def _node_spacing(self) -> Array:
        """The distance between nodes, about each one."""

    @property
    @abstractmethod
    def _edges(self) -> Edges: ...

    @property
    def _positive_edges(self) -> Edges:
        """The edges that the default scheme uses."""
        return self._edges

    @property
    @abstractmethod
    def _boundary_nodes(self) -> Array: ...
