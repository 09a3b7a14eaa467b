"""What the readers of outlines share: features, the layer that they make, and their polygons."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import shapely

from spatialsir.arrays import Array, Objects
from spatialsir.errors import InputError, listed
from spatialsir.names import matching
from spatialsir.remedies import option

Fields: TypeAlias = dict[str, list[str]]  # By field, each feature's value as text.

# What parsing a damaged file can raise.
DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    OverflowError,
    RecursionError,
    shapely.errors.ShapelyError,
)
_LEAST_CORNERS = 3
_LARGEST_EXACT_INTEGER = 2**53
_MOST_CELLS = 50_000_000  # Features times fields, which grows as the square of a file's size.


class Feature(NamedTuple):
    """A shape, or None, and what is said of it."""

    shape: shapely.Geometry | None
    properties: Mapping[str, object]


class Layer(NamedTuple):
    """Features as columns, and their CRS if it is stated."""

    shapes: Objects
    fields: Fields
    crs: str | None = None
    lon_lat_by_default: bool = False


def as_text(value: object) -> str:
    """A field's value. A column of whole numbers comes as floats if it has a gap."""
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        if value.is_integer() and abs(value) < _LARGEST_EXACT_INTEGER:
            return str(int(value))
    text = "" if value is None else str(value).replace("\0", "").strip()
    # JSON can spell half of a surrogate pair, which could never be written to a file.
    return text if text.isascii() else text.encode(errors="replace").decode()


def layer_of(features: Sequence[Feature], crs: str | None = None) -> Layer:
    """Features of a format that is in longitude and latitude unless it says otherwise."""
    keys = dict.fromkeys(key for feature in features for key in feature.properties)
    if len(keys) * len(features) > _MOST_CELLS:
        raise InputError(f"It has {len(keys):,} fields. Save it with those that you need.")
    fields = {
        as_text(key): [as_text(feature.properties.get(key)) for feature in features] for key in keys
    }
    shapes = np.array([feature.shape for feature in features], object)
    return Layer(shapes, fields, crs, lon_lat_by_default=True)


def finite_points(points: Array) -> Array:
    """Points, shaped (corners, 2), that are all somewhere."""
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is not a finite number")
    return points


def polygon(rings: Sequence[Array]) -> shapely.Geometry:
    """A shell and its holes. Simplifying leaves rings of a point or two, which hold no area."""
    if not rings or len(rings[0]) < _LEAST_CORNERS:
        return shapely.Polygon()
    return shapely.Polygon(rings[0], [ring for ring in rings[1:] if len(ring) >= _LEAST_CORNERS])


def joined(shapes: Iterable[shapely.Geometry | None]) -> shapely.Geometry | None:
    """The polygons among some shapes as one. If there are none, the first shape stands for all."""
    present = [shape for shape in shapes if shape is not None and not shape.is_empty]
    areas = [shape for shape in present if shapely.get_dimensions(shape) == 2]
    if not areas:
        return next(iter(present), None)
    return areas[0] if len(areas) == 1 else shapely.multipolygons(shapely.get_parts(areas))


def chosen_layer(names: Sequence[str], layer: str | None, source: str) -> str:
    """The one to read, of the layers that hold polygons."""
    if not names:
        raise no_polygons(source)
    if layer is not None:
        return matching("layer", layer, names, source)
    if len(names) > 1:
        raise InputError(
            f"{source} has the layers {listed(names)}. Pick one, as {option('layer', names[0])}."
        )
    return names[0]


def no_polygons(source: str) -> InputError:
    """The error for a file without any area."""
    return InputError(f"{source} holds no polygons. Give the region's area, not lines or points.")


@contextlib.contextmanager
def parsing(source: str, kind: str) -> Iterator[None]:
    """Within this, whatever is wrong with a file is an `InputError` that names it."""
    try:
        # Coordinates that overflow are refused as not finite.
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    except InputError as error:
        if source in str(error):
            raise
        raise InputError(f"Cannot use {source}. {error}") from None
    except DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"Cannot read {source} as {kind}; it is cut short or damaged ({cause[:200]}). "
            "Export it again."
        ) from error
