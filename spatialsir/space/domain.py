"""What a line and a mesh have in common, for users."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from spatialsir.arrays import Array, Integers
from spatialsir.errors import InputError
from spatialsir.space.sites import Grid, OneSite, Sites

_WELL_MIXED = OneSite()


class Domain:
    """Nodes with a length or area each, joined by edges, and perhaps grouped into districts."""

    points: Array
    _sites: Sites

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self._sites.size

    @property
    def mass(self) -> Array:
        """The length or area that each node stands for."""
        return self._sites.mass

    @property
    def districts(self) -> tuple[str, ...]:
        """The names of the districts, if there are any."""
        return self._sites.district_names

    @property
    def district_of(self) -> Integers:
        """Each node's index into `districts`."""
        return self._sites.district_of

    def integrate(self, values: ArrayLike, *, by_district: bool = False) -> Array:
        """The integral of values at the nodes: of a density, its people.

        Args:
            values: one number, or an array whose last axis runs over the nodes.
            by_district: whether to give an integral for each district, along the last axis.

        Returns:
            The integrals, with any leading axes kept. That of one field is a NumPy float.
        """
        array = np.asarray(values, dtype=float)
        if array.ndim == 0:
            array = np.full(self.size, array)
        if array.shape[-1] != self.size:
            raise InputError(
                f"There are {array.shape[-1]} values for {self.size} nodes. Give one for each node."
            )
        if by_district:
            return self._sites.integrate_by_district(array)
        return array @ self.mass


def grid_of(domain: Domain) -> Grid:
    """The nodes and edges of a line or a mesh."""
    return sites_of(domain).as_grid("This")


def sites_of(domain: Domain | None) -> Sites:
    """A domain's inner side. Without a domain a problem is well mixed, which is one site."""
    return domain._sites if domain else _WELL_MIXED  # noqa: SLF001
