"""Polygons and their names, from GeoJSON, shapefiles and GeoPackages."""

from __future__ import annotations

import itertools
import json
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np
import shapely

from spatialsir.arrays import Objects
from spatialsir.errors import InputError, listed, one_of, optional_module, warn
from spatialsir.io.files import PathLike, existing
from spatialsir.io.tables import Where, conditions, rows_with
from spatialsir.io.text import decoded, read_bytes
from spatialsir.names import matching, plain

# What each kind of file starts with. GDAL goes by content, and some of its formats fetch addresses.
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3", ".zip": b"PK"}
_NAME_FIELDS = ("name", "nombre", "nom", "nome", "nameunit", "shapename", "municipio", "district")
# What parsing a damaged GeoJSON file can raise.
_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    OverflowError,
    RecursionError,
    shapely.errors.ShapelyError,
)


class Outline(NamedTuple):
    """Features as shapely geometries, with their names and their CRS where those are known."""

    shapes: Objects
    names: list[str] | None = None
    crs: str | None = None
    lon_lat_by_default: bool = False
    from_file: bool = False


class _Layer(NamedTuple):
    """All the features of a file, and by field each one's value as text."""

    shapes: Objects
    fields: dict[str, list[str]]
    crs: str | None


class _Feature(NamedTuple):
    shape: shapely.Geometry
    properties: dict[str, object]


class _GeoJSON(TypedDict, total=False):
    """A collection, a feature or a geometry."""

    type: str
    features: list[_GeoJSON]
    geometry: _GeoJSON | None
    properties: dict[str, object] | None


def read_outline(
    path: PathLike,
    where: Where | None,
    name: str | None,
    layer: str | None,
    encoding: str | None = None,
) -> Outline:
    """The polygon features that `where` picks, named by the field `name` or by a likely one."""
    path = existing(path)
    suffix = path.suffix.lower()
    if suffix not in (".geojson", ".json", *_SIGNATURES):
        raise InputError(
            f"Cannot read an outline from {path}. Give GeoJSON (.geojson, .json), a shapefile "
            "(.shp, .zip) or a GeoPackage (.gpkg)."
        )
    is_geojson = suffix not in _SIGNATURES
    features = _from_geojson(path, encoding) if is_geojson else _from_gdal(path, layer)
    outline = _picked(features, where, name, str(path))
    return outline._replace(lon_lat_by_default=is_geojson, from_file=True)


def outline_of(collection: object, where: Where | None, name: str | None) -> Outline:
    """As `read_outline`, from a FeatureCollection, a GeoDataFrame or polygons by name."""
    document = getattr(collection, "__geo_interface__", collection)
    try:
        if document.get("type") == "FeatureCollection":
            features = list(_features(document))
        else:
            features = [
                _Feature(shapely.force_2d(shapely.geometry.shape(shape)), {"name": key})
                for key, shape in document.items()
            ]
    except _DAMAGE as error:
        raise InputError(f"The outline is not a collection of polygons ({error}).") from error
    crs = getattr(collection, "crs", None)
    return _picked(_as_layer(features, crs and str(crs)), where, name, "the outline")


def _picked(layer: _Layer, where: Where | None, name: str | None, path: str) -> Outline:
    shapes, fields, crs = layer
    keep = shapely.get_dimensions(shapes) == 2
    if not keep.any():
        raise InputError(f"{path} holds no polygons. Give the region's area, not lines or points.")
    for key, wanted in conditions(where).items():
        field = matching("field", key, fields, str(path))
        keep &= rows_with(fields[field], wanted, field, str(path))
    fields = {key: list(itertools.compress(cells, keep)) for key, cells in fields.items()}
    names = _feature_names(fields, name, path)
    return Outline(shapes[keep], names, crs)


def _feature_names(fields: dict[str, list[str]], name: str | None, path: str) -> list[str] | None:
    field = matching("field", name, fields, str(path)) if name else _name_field(fields)
    if not field:
        return None
    return [cell or f"feature {number}" for number, cell in enumerate(fields[field], 1)]


def _name_field(fields: dict[str, list[str]]) -> str | None:
    """The field of text that has a usual name, or else that tells most features apart."""

    def rank(field: str) -> tuple[bool, int, bool]:
        return plain(field) in _NAME_FIELDS, len(set(fields[field])), "nam" in plain(field)

    worded = [key for key, cells in fields.items() if any(c.isalpha() for c in "".join(cells))]
    return max(worded, key=rank, default=None)


def _text(value: object) -> str:
    return "" if value is None else str(value).strip()


def _features(item: _GeoJSON) -> Iterator[_Feature]:
    if item["type"] == "FeatureCollection":
        for feature in item["features"]:
            yield from _features(feature)
        return
    geometry = item["geometry"] if item["type"] == "Feature" else item
    if geometry:
        shape = shapely.force_2d(shapely.geometry.shape(geometry))
        yield _Feature(shape, dict(item.get("properties") or {}))


def _from_geojson(path: Path, encoding: str | None) -> _Layer:
    """GDAL reads GeoJSON too, but it is a large extra that this format can do without."""
    text = decoded(read_bytes(path), path, encoding)
    try:
        document = json.loads(text)
        if document["type"] == "Topology":
            raise ValueError("it is TopoJSON")
        with warnings.catch_warnings(action="ignore"):
            features = list(_features(document))
        # RFC 7946 has longitude and latitude only, but older files name another CRS.
        crs = document["crs"]["properties"]["name"] if document.get("crs") else None
    except _DAMAGE as error:
        raise InputError(
            f"Cannot read {path} as GeoJSON; it may be cut short or damaged ({error}). "
            f"Export it again."
        ) from error
    return _as_layer(features, crs)


def _as_layer(features: list[_Feature], crs: str | None) -> _Layer:
    keys = dict.fromkeys(key for feature in features for key in feature.properties)
    fields = {}
    for key in keys:
        fields[key] = [_text(feature.properties.get(key)) for feature in features]
    return _Layer(np.array([feature.shape for feature in features], object), fields, crs)


def _gdal_source(path: Path) -> str:
    """GDAL's name for a file that is of the kind that its suffix says."""
    with path.open("rb") as file:
        if not file.read(16).startswith(_SIGNATURES[path.suffix.lower()]):
            raise InputError(
                f"{path} is not the {path.suffix} file that its name says. Export it again."
            )
    return _inside_archive(path) if path.suffix.lower() == ".zip" else str(path.resolve())


def _chosen_layer(kinds: Objects, layer: str | None, path: Path) -> str | None:
    """The layer to read, given each one's name and type of geometry."""
    layers = [name for name, kind in kinds if kind and "Point" not in kind and "Line" not in kind]
    if layer is None and len(layers) > 1:
        raise InputError(f"{path} has the layers {listed(layers)}. Pick one with layer=.")
    return one_of("layer", layer, layers, str(path)) if layer else next(iter(layers), None)


def _from_gdal(path: Path, layer: str | None) -> _Layer:
    pyogrio = optional_module("pyogrio", "gis", f"Reading {path.name}")
    source = _gdal_source(path)
    try:
        chosen = _chosen_layer(pyogrio.list_layers(source), layer, path)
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
    return _Layer(shapely.from_wkb(geometries), fields, about["crs"])


def _inside_archive(path: Path) -> str:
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
