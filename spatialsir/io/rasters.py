"""GeoTIFF files, and the cells of any regular grid."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spatialsir import limits
from spatialsir.arrays import Array
from spatialsir.errors import InputError, optional_module
from spatialsir.io.files import replacing

_CELLS_AT_ONCE = 4_000_000


class Grid(NamedTuple):
    """The corner of cell (i, j) is at `origin + steps @ (i, j)`, in the units of `crs`."""

    origin: Array
    steps: Array
    crs: Any

    def positions(self, indices: Array) -> Array:
        """Coordinates from fractional indices."""
        return np.asarray(self.origin + indices @ self.steps.T)

    def indices(self, positions: Array) -> Array:
        """Fractional indices from coordinates."""
        return np.asarray((positions - self.origin) @ np.linalg.inv(self.steps).T)


def is_tiff(path: Path) -> bool:
    """Whether a file is, or is meant to be, a TIFF."""
    return path.suffix.lower() in (".tif", ".tiff")


class Raster:
    """An open GeoTIFF of one band."""

    def __init__(self, dataset: Any, path: Path, crs: Any) -> None:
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
        self.grid = Grid(np.array([x, y]), np.array([[a, b], [d, e]]), crs or dataset.crs.to_wkt())
        self._dataset, self._path = dataset, path

    def read(
        self, low: Array, high: Array, block: int, weigh: Callable[[Array], Any]
    ) -> tuple[Array, Array]:
        """Within a window of indices, the blocks of cells that hold anything, and their sums.

        Each value is first multiplied by `weigh` of its cell's indices.
        """
        low = np.maximum(low // block * block, 0).astype(int)
        high = np.minimum(np.ceil(high), self._dataset.shape[::-1]).astype(int)
        width, height = np.maximum(high - low, 0).tolist()
        limits.check(
            "raster cells over the region",
            width * height,
            limits.RASTER_CELLS,
            "Use a coarser raster.",
        )
        found, strip = (
            [(np.zeros((0, 2), int), np.zeros(0))],
            block * max(1, _CELLS_AT_ONCE // (block * width + 1)),
        )
        for top in range(low[1], high[1] if width else 0, strip):
            values = self._values(((top, min(top + strip, high[1])), (low[0], high[0])))
            rows = top + np.arange(len(values))
            values *= np.reshape(
                weigh(np.column_stack([np.full(len(rows), low[0] + width // 2), rows])), (-1, 1)
            )
            for axis in (0, 1):
                values = np.add.reduceat(values, range(0, values.shape[axis], block), axis)
            j, i = np.nonzero(values)
            found.append((np.column_stack([i + low[0] // block, j + top // block]), values[j, i]))
        return np.concatenate([each[0] for each in found]), np.concatenate(
            [each[1] for each in found]
        )

    def _values(self, window: Any) -> Array:
        stored = self._dataset.read(1, window=window, masked=True).astype(float)
        values = np.nan_to_num(
            (stored * self._dataset.scales[0] + self._dataset.offsets[0]).filled(0), posinf=-np.inf
        )
        if values.min() < 0:
            raise InputError(
                f"{self._path} holds the value {values.min():g}, which is no number of people. "
                "If it stands for no data, declare it as the raster's nodata value."
            )
        return np.asarray(values)


@contextlib.contextmanager
def open_raster(path: Path, crs: Any) -> Iterator[Raster]:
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
    profile = {
        "driver": "GTiff",
        "dtype": "float32",
        "nodata": math.nan,
        "compress": "deflate",
        "interleave": "band",
    }
    place = {
        "crs": grid.crs,
        "transform": rasterio.Affine(a, b, grid.origin[0], d, e, grid.origin[1]),
    }
    with (
        replacing(path) as draft,
        rasterio.open(
            draft, "w", height=shape[0], width=shape[1], count=len(labels), **profile, **place
        ) as file,
    ):
        for index, (band, label) in enumerate(zip(bands, labels, strict=True), start=1):
            file.write(band.astype(np.float32), index)
            file.set_band_description(index, label)
            file.set_band_unit(index, "km-2")
