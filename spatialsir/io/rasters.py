"""GeoTIFF files, and the cells of any regular grid."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spatialsir import limits
from spatialsir.arrays import Array, Integers, Number
from spatialsir.errors import InputError, optional_module
from spatialsir.io.files import replacing
from spatialsir.space.projection import CRSLike

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_CELLS_AT_ONCE = 4_000_000  # Bounds the memory that reading a large raster takes.


class Grid(NamedTuple):
    """The corner of cell (i, j) is at `origin + steps @ (i, j)`, in the units of `crs`.

    Without a CRS it is in the mesh's own km.
    """

    origin: Array
    steps: Array
    crs: CRSLike | None

    def positions(self, indices: Array | Integers) -> Array:
        """Coordinates from fractional indices."""
        return np.asarray(self.origin + indices @ self.steps.T)

    def indices(self, positions: Array) -> Array:
        """Fractional indices from coordinates."""
        return np.asarray((positions - self.origin) @ np.linalg.inv(self.steps).T)


class Counts(NamedTuple):
    """Cells of a grid as rows of (i, j), and the people in each."""

    cells: Integers
    people: Array


def is_tiff(path: Path) -> bool:
    """Whether a file is, or is meant to be, a TIFF."""
    return path.suffix.lower() in (".tif", ".tiff")


class Raster:
    """An open GeoTIFF of one band."""

    def __init__(self, dataset: DatasetReader, path: Path, crs: CRSLike | None) -> None:
        if dataset.count != 1:
            raise InputError(f"{path} has {dataset.count} bands. Save the one with people alone.")
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(
                f"{path} is not georeferenced, and has no CRS. Export it as a GeoTIFF."
            )
        if crs is None and not dataset.crs:
            raise InputError(
                f"{path} has no CRS. Give the one that it is in, such as crs='EPSG:4326'."
            )
        a, b, x, d, e, y = dataset.transform[:6]
        self.crs: CRSLike = crs or dataset.crs.to_wkt()
        self.grid = Grid(np.array([x, y]), np.array([[a, b], [d, e]]), self.crs)
        self._dataset = dataset
        self._path = path

    def read(
        self, low: Array, high: Array, block: int, weigh: Callable[[Integers], Number]
    ) -> Counts:
        """Within a window of indices, the blocks of cells that hold anything, and their sums.

        Each row is first multiplied by `weigh` of the indices of its middle cell.
        """
        left, top = np.maximum(low // block * block, 0).astype(int).tolist()
        right, bottom = np.minimum(np.ceil(high), self._dataset.shape[::-1]).astype(int).tolist()
        columns = range(left, right)
        rows = range(top, bottom)
        count = len(columns) * len(rows)
        limits.check(
            "raster cells over the region", count, limits.RASTER_CELLS, "Use a coarser raster."
        )
        if not count:
            return Counts(np.zeros((0, 2), int), np.zeros(0))
        height = block * max(1, _CELLS_AT_ONCE // (block * len(columns) + 1))
        strips = [
            self._strip(rows[first : first + height], columns, block, weigh)
            for first in range(0, len(rows), height)
        ]
        cells = np.concatenate([strip.cells for strip in strips])
        return Counts(cells, np.concatenate([strip.people for strip in strips]))

    def _strip(
        self, rows: range, columns: range, block: int, weigh: Callable[[Integers], Number]
    ) -> Counts:
        values = self._values(rows, columns)
        middle = np.full(len(rows), columns[len(columns) // 2])
        values *= np.reshape(weigh(np.column_stack([middle, rows])), (-1, 1))
        for axis in (0, 1):
            values = np.add.reduceat(values, range(0, values.shape[axis], block), axis)
        j, i = np.nonzero(values)
        blocks = np.column_stack([i + columns.start // block, j + rows.start // block])
        return Counts(blocks, values[j, i])

    def _values(self, rows: range, columns: range) -> Array:
        window = ((rows.start, rows.stop), (columns.start, columns.stop))
        stored = self._dataset.read(1, window=window, masked=True).astype(float)
        scaled = stored * self._dataset.scales[0] + self._dataset.offsets[0]
        # NaN is nobody. Infinity is made negative, so that it is refused with the negative values.
        values = np.nan_to_num(scaled.filled(0), posinf=-np.inf)
        if values.min() < 0:
            raise InputError(
                f"{self._path} holds the value {values.min():g}, which is no number of people. "
                "If it stands for no data, declare it as the raster's nodata value."
            )
        return np.asarray(values)


@contextlib.contextmanager
def open_raster(path: Path, crs: CRSLike | None) -> Iterator[Raster]:
    """Open a GeoTIFF, and no other of GDAL's formats: some of those fetch addresses."""
    rasterio = optional_module("rasterio", "gis", f"Reading {path.name}")
    try:
        with warnings.catch_warnings(
            action="ignore", category=rasterio.errors.NotGeoreferencedWarning
        ):
            dataset = rasterio.open(path.resolve(), driver="GTiff")
        with dataset:
            yield Raster(dataset, path, crs)
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"Cannot read {path} as a GeoTIFF; it may be cut short or damaged ({error})."
        ) from error


def write_raster(
    path: Path, grid: Grid, bands: Iterator[Array], labels: Sequence[str], shape: tuple[int, int]
) -> None:
    """Write a GeoTIFF with a labelled band for each array. NaN is no data."""
    rasterio = optional_module("rasterio", "gis", "Writing GeoTIFF")
    (a, b), (d, e) = grid.steps
    x, y = grid.origin
    height, width = shape
    profile = {
        "driver": "GTiff",
        "dtype": "float32",
        "nodata": math.nan,
        "compress": "deflate",
        "interleave": "band",
        "height": height,
        "width": width,
        "count": len(labels),
        "crs": grid.crs,
        "transform": rasterio.Affine(a, b, x, d, e, y),
    }
    with replacing(path) as draft, rasterio.open(draft, "w", **profile) as file:
        for index, (band, label) in enumerate(zip(bands, labels, strict=True), start=1):
            file.write(band.astype(np.float32), index)
            file.set_band_description(index, label)
            file.set_band_unit(index, "km-2")
