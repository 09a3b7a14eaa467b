"""Polygons and their names, from GeoJSON, shapefiles and GeoPackages."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from spatialsir.arrays import Array
from spatialsir.errors import InputError, listed, one_of, optional_module, warn
from spatialsir.io.files import PathLike, decoded, existing, read_bytes
from spatialsir.io.tables import conditions, rows_with
from spatialsir.names import matching, plain

# What each kind of file starts with. GDAL goes by content, and some of its formats fetch addresses.
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3", ".zip": b"PK"}
_NAME_FIELDS = ("name", "nombre", "nom", "nome", "nameunit", "shapename", "municipio", "district")


class Outline(NamedTuple):
    """Features as shapely geometries, their names if they have any, and the file's
    CRS if it says.
    """

    shapes: Array
    names: list[str] | None
    crs: Any
    lon_lat_by_default: bool = False
    from_file: bool = False


def read_outline(
    path: PathLike, where: Mapping[str, Any] | None, name: str | None, layer: str | None
) -> Outline:
    """The polygon features that `where` picks, named by the field `name` or by a likely one."""
    path = existing(path)
    suffix = path.suffix.lower()
    if suffix not in (".geojson", ".json", *_SIGNATURES):
        raise InputError(
            f"Cannot read an outline from {path}. Give GeoJSON (.geojson, .json), a shapefile "
            "(.shp, .zip) or a GeoPackage (.gpkg)."
        )
    shapes, fields, crs = _from_gdal(path, layer) if suffix in _SIGNATURES else _from_geojson(path)
    keep = shapely.get_dimensions(shapes) == 2
    if not keep.any():
        raise InputError(f"{path} holds no polygons. Give the region's area, not lines or points.")
    for key, wanted in conditions(where).items():
        field = matching("field", key, fields, str(path))
        keep &= rows_with(fields[field], wanted, field, str(path))
    fields = {key: [cells[i] for i in np.flatnonzero(keep)] for key, cells in fields.items()}
    field = matching("field", name, fields, str(path)) if name else _name_field(fields)  # type: ignore[assignment]
    names = [cell or f"feature {i}" for i, cell in enumerate(fields[field], 1)] if field else None
    return Outline(shapes[keep], names, crs, suffix not in _SIGNATURES, from_file=True)


def _name_field(fields: dict[str, list[str]]) -> str | None:
    def rank(field: str) -> tuple[bool, int, bool]:
        return plain(field) in _NAME_FIELDS, len(set(fields[field])), "nam" in plain(field)

    worded = [key for key, cells in fields.items() if any(c.isalpha() for c in "".join(cells))]
    return max(worded, key=rank, default=None)


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _features(item: dict[str, Any]) -> Iterator[tuple[Any, dict[str, Any]]]:
    if item["type"] == "FeatureCollection":
        for feature in item["features"]:
            yield from _features(feature)
    elif geometry := item["geometry"] if item["type"] == "Feature" else item:
        yield shapely.force_2d(shapely.geometry.shape(geometry)), dict(item.get("properties") or {})


def _from_geojson(path: Path) -> tuple[Array, dict[str, list[str]], Any]:
    text = decoded(read_bytes(path), path)
    try:
        document = json.loads(text)
        if document["type"] == "Topology":
            raise ValueError("it is TopoJSON")
        with warnings.catch_warnings(action="ignore"):
            features = list(_features(document))
        # RFC 7946 has longitude and latitude only, but older files name another CRS.
        crs = document["crs"]["properties"]["name"] if document.get("crs") else None
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(
            f"Cannot read {path} as GeoJSON; it may be cut short or damaged ({error}). "
            f"Export it again."
        ) from error
    keys = dict.fromkeys(key for _, properties in features for key in properties)
    fields = {key: [_text(properties.get(key)) for _, properties in features] for key in keys}
    return np.array([shape for shape, _ in features], object), fields, crs


def _from_gdal(path: Path, layer: str | None) -> tuple[Array, dict[str, list[str]], Any]:
    pyogrio = optional_module("pyogrio", "gis", f"Reading {path.name}")
    with path.open("rb") as file:
        if not file.read(16).startswith(_SIGNATURES[path.suffix.lower()]):
            raise InputError(
                f"{path} is not the {path.suffix} file that its name says. Export it again."
            )
    source = _inside_archive(path) if path.suffix.lower() == ".zip" else str(path.resolve())
    try:
        layers = [
            name
            for name, kind in pyogrio.list_layers(source)
            if kind and "Point" not in kind and "Line" not in kind
        ]
        if layer is None and len(layers) > 1:
            raise InputError(f"{path} has the layers {listed(layers)}. Pick one with layer=.")
        chosen = one_of("layer", layer, layers, str(path)) if layer else next(iter(layers), None)
        about, _, geometries, columns = pyogrio.raw.read(source, layer=chosen, force_2d=True)
    except RuntimeError as error:
        raise InputError(
            f"Cannot read {path}: {error}. It may be cut short, or lack its .shx or .dbf."
        ) from error
    if geometries is None:
        raise InputError(f"{path} holds no polygons. Give the region's area.")
    if blank := sum(each is None for each in geometries):
        if path.suffix.lower() != ".gpkg" and geometries[-1] is None:
            raise InputError(
                f"{path} is cut short: its last features have no shape. Export it again."
            )
        warn(f"{blank} features of {path} have no shape, and are left out.")
    fields = {
        key: [*map(_text, column)] for key, column in zip(about["fields"], columns, strict=True)
    }
    return shapely.from_wkb(geometries), fields, about["crs"]


def _inside_archive(path: Path) -> str:
    import zipfile

    try:
        with zipfile.ZipFile(path) as archive:
            names = [
                n for n in archive.namelist() if n.lower().endswith(".shp") and "__MACOSX" not in n
            ]
            names = [n for n in names if archive.open(n).read(4) == _SIGNATURES[".shp"]]
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(
            f"Cannot open {path}: {error}. It may be cut short; download it again."
        ) from error
    if len(names) != 1:
        raise InputError(f"{path} holds the shapefiles: {listed(names)}. Unpack it and give one.")
    return f"/vsizip/{path.resolve().as_posix()}/{names[0]}"
