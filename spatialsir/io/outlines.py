"""A region's polygons and the districts that they belong to, from a file or from memory."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
import shapely

from spatialsir.arrays import Mask, Objects
from spatialsir.errors import InputError, listed, shown, warn
from spatialsir.io.files import PathLike, existing
from spatialsir.io.tables import Where, conditions, rows_with
from spatialsir.io.vectors import geojson
from spatialsir.io.vectors.files import from_document, read_layer
from spatialsir.io.vectors.layers import DAMAGE, Feature, Layer, layer_of, no_polygons
from spatialsir.io.vectors.naming import district_names
from spatialsir.names import matching

_IN_MEMORY = "the outline"


class Outline(NamedTuple):
    """Features as shapely geometries, with their districts and their CRS where those are known."""

    shapes: Objects
    names: list[str] | None = None
    crs: str | None = None
    lon_lat_by_default: bool = False
    from_file: bool = False


def read_outline(
    path: PathLike,
    where: Where | None,
    name: str | None,
    layer: str | None,
    encoding: str | None = None,
) -> Outline:
    """The polygon features that `where` picks, named by the field `name` or by a likely one."""
    path = existing(path)
    try:
        features = read_layer(path, layer, encoding)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    return _picked(features, where, name, str(path))._replace(from_file=True)


def outline_of(collection: object, where: Where | None, name: str | None) -> Outline:
    """As `read_outline`, from a FeatureCollection, a GeoDataFrame or polygons by name.

    A FeatureCollection is in longitude and latitude unless it says otherwise, as in a file.
    """
    document = getattr(collection, "__geo_interface__", collection)
    if not isinstance(document, Mapping):
        raise InputError(f"{shown(collection)} is not an outline. Give a file or polygons by name.")
    if not isinstance(document.get("type"), str):
        features = layer_of([_named_polygon(key, shape) for key, shape in document.items()])
        return _picked(features._replace(lon_lat_by_default=False), where, name, _IN_MEMORY)
    features = from_document(document, None, _IN_MEMORY)
    if document is not collection and hasattr(collection, "crs"):
        crs = None if collection.crs is None else str(collection.crs)
        features = features._replace(crs=crs, lon_lat_by_default=False)
    return _picked(features, where, name, _IN_MEMORY)


def _named_polygon(name: object, shape: object) -> Feature:
    """From a shapely polygon, a GeoJSON geometry or a list of corners."""
    geometry = getattr(shape, "__geo_interface__", shape)
    if not isinstance(geometry, Mapping):
        geometry = {"type": "Polygon", "coordinates": [geometry]}
    try:
        return Feature(geojson.shape_of(cast("geojson.GeoJSON", geometry)), {"name": name})
    except DAMAGE:
        raise InputError(
            f"The outline of {shown(name)} is {shown(shape)}. Give a polygon, or its corners."
        ) from None


def _picked(layer: Layer, where: Where | None, name: str | None, source: str) -> Outline:
    dimensions = np.where(shapely.is_empty(layer.shapes), -1, shapely.get_dimensions(layer.shapes))
    is_area = dimensions == 2
    if not is_area.any():
        raise no_polygons(source)
    wanted = _wanted(layer, where, source)
    if not (wanted & is_area).any():
        raise InputError(f"No polygon of {source} has all of {shown(where)}. Ask for less.")
    # Points are labels and capitals, but a line or a blank may be a district that was lost.
    _report_left_out(layer, wanted & (dimensions < 0), "have no shape", source)
    _report_left_out(layer, wanted & (dimensions == 1), "are lines, not polygons", source)
    fields = {key: np.array(cells, object)[is_area].tolist() for key, cells in layer.fields.items()}
    names = district_names(fields, np.flatnonzero(wanted[is_area]).tolist(), name, source)
    return Outline(layer.shapes[wanted & is_area], names, layer.crs, layer.lon_lat_by_default)


def _wanted(layer: Layer, where: Where | None, source: str) -> Mask:
    wanted = np.ones(len(layer.shapes), bool)
    for key, values in conditions(where).items():
        field = matching("field", key, layer.fields, source)
        wanted &= rows_with(layer.fields[field], values, field, source)
    return wanted


def _report_left_out(layer: Layer, left_out: Mask, cause: str, source: str) -> None:
    if left_out.any():
        numbers = listed(np.flatnonzero(left_out) + 1, 5)
        warn(
            f"{left_out.sum()} features of {source} {cause}, and are left out (number {numbers} "
            f"of {len(layer.shapes)})."
        )
