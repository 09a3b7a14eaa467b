"""A uniform line."""

from __future__ import annotations

import math

import numpy as np

from spatialsir import limits
from spatialsir.errors import InputError, finite, positive
from spatialsir.space.domain import Array, Domain, Edges, frozen


class Line(Domain):
    """Evenly spaced nodes from `start` to `stop`, in km, for second-order finite differences.

    The spacing is shortened where it does not divide the length.
    """

    def __init__(self, start: float, stop: float, spacing: float) -> None:
        self.start, self.stop = finite("The line's start", start), finite("The line's stop", stop)
        if self.stop <= self.start:
            raise InputError(f"The line runs from {start} to {stop}. Give a stop above the start.")
        length = self.stop - self.start
        intervals = length / positive("The line's spacing", spacing)
        limits.check("nodes", intervals, limits.NODES, "Use a wider spacing or a shorter line.")
        count = math.ceil(intervals * (1 - 1e-12))
        if count < 2:
            raise InputError(
                f"A spacing of {spacing} leaves no node inside a line {length:g} km long. "
                f"Use at most {length / 2:g}."
            )
        self.spacing = length / count
        self.points = frozen(np.linspace(self.start, self.stop, count + 1))
        mass = np.full(count + 1, self.spacing)
        mass[[0, -1]] /= 2
        self._mass = frozen(mass)

    @property
    def _spacing(self) -> float:
        return self.spacing

    @property
    def _node_spacing(self) -> Array:
        return np.broadcast_to(self.spacing, self.size)

    @property
    def _edges(self) -> Edges:
        left = np.arange(self.size - 1)
        conductance, overlap = (np.full(left.size, v) for v in (1 / self.spacing, self.spacing / 6))
        return Edges(np.column_stack([left, left + 1]), conductance, overlap)

    @property
    def _boundary_nodes(self) -> Array:
        return np.array([0, self.size - 1])

    def __repr__(self) -> str:
        return f"Line({self.start:g}, {self.stop:g}, spacing={self.spacing:g})"
