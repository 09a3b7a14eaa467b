"""A uniform line."""

from __future__ import annotations

import math

import numpy as np

from spatialsir import limits
from spatialsir.arrays import Array, Integers, frozen
from spatialsir.errors import InputError, finite, positive
from spatialsir.space.domain import Domain
from spatialsir.space.sites import Edges, Grid


class Line(Domain):
    """Evenly spaced nodes, for second-order finite differences. The state is in people per km.

    Args:
        start: the position of the first node, in km.
        stop: that of the last.
        spacing: the distance between nodes. It is shortened where it does not divide the length.

    Example:
        >>> line = ss.Line(0, 10, spacing=0.5)
        >>> line.size, float(line.integrate(3.0))
        (21, 30.0)
    """

    def __init__(self, start: float, stop: float, spacing: float) -> None:
        self.start = finite("The line's start", start)
        self.stop = finite("The line's stop", stop)
        if self.stop <= self.start:
            raise InputError(f"The line runs from {start} to {stop}. Give a stop above the start.")
        length = self.stop - self.start
        intervals = length / positive("The line's spacing", spacing)
        limits.check("nodes", intervals, limits.NODES, "Use a wider spacing or a shorter line.")
        count = math.ceil(intervals * (1 - 1e-12))  # Round-off in the division must not add a node.
        if count < 2:
            raise InputError(
                f"A spacing of {spacing} leaves no node inside a line {length:g} km long. "
                f"Use at most {length / 2:g}."
            )
        self.spacing = length / count
        self.points = frozen(np.linspace(self.start, self.stop, count + 1))
        self._sites = LineGrid(self.points, self.spacing)

    def __repr__(self) -> str:
        return f"Line({self.start:g}, {self.stop:g}, spacing={self.spacing:g})"


class LineGrid(Grid):
    """The nodes of a line. Finite differences are linear elements with a lumped mass."""

    layout = "tridiagonal"

    def __init__(self, points: Array, spacing: float) -> None:
        mass = np.full(len(points), spacing)
        mass[[0, -1]] /= 2
        super().__init__(points[:, None], mass)
        self._spacing = spacing

    @property
    def edges(self) -> Edges:
        left = np.arange(self.size - 1)
        return Edges(
            ends=np.column_stack([left, left + 1]),
            conductance=np.full(left.size, 1 / self._spacing),
            mass=np.full(left.size, self._spacing / 6),
        )

    @property
    def boundary_nodes(self) -> Integers:
        return np.array([0, self.size - 1])

    @property
    def spacing(self) -> float:
        return self._spacing

    @property
    def node_spacing(self) -> Array:
        return np.broadcast_to(self._spacing, self.size)
