"""Coordinate systems: choosing a flat one, and moving points into its kilometres."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import InputError, one_of, shown

if TYPE_CHECKING:
    import pyproj

CRSLike: TypeAlias = "str | int | pyproj.CRS"
LON_LAT = "EPSG:4326"
KILOMETRES = {"km": 1.0, "m": 1e-3, "ft": 0.0003048, "mi": 1.609344}
_MOST_DISTORTION = 0.02


def as_crs(crs: Any) -> Any:
    """A two-dimensional `pyproj.CRS`."""
    import pyproj

    try:
        system = pyproj.CRS.from_user_input(crs).to_2d()
    except pyproj.exceptions.CRSError:
        system = None
    if system is None or not (system.is_geographic or system.is_projected):
        raise InputError(
            f"{shown(crs)} is not a known map coordinate system. Give one like 'EPSG:25831'."
        )
    return system


def crs_text(crs: Any) -> str:
    """A PROJ string as it is, and for any other CRS its code if it has one, or else its WKT."""
    system = as_crs(crs)
    if isinstance(crs, str) and crs.startswith("+proj"):
        return crs
    code = system.to_authority(min_confidence=100)
    return ":".join(code) if code else str(system.to_wkt())


def km_per_unit(crs: Any) -> float:
    """The length of a projected CRS's unit."""
    return float(as_crs(crs).axis_info[0].unit_conversion_factor) / 1000


def wkt_in_kilometres(crs: Any) -> str:
    """The WKT of a projected CRS with its axes changed to km."""
    definition = as_crs(crs).to_json_dict()
    projected = definition.get("source_crs", definition)
    projected.pop("id", None)
    projected["name"] += " (km)"
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
    return str(as_crs(definition).to_wkt())


@functools.lru_cache(maxsize=32)
def _transformer(source: Any, target: Any) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def transform(points: Array, source: Any, target: Any) -> Array:
    """Points, east first, from one CRS's own units to another's."""
    transformer = _transformer(as_crs(source), as_crs(target))
    return np.column_stack(transformer.transform(points[:, 0].copy(), points[:, 1].copy()))


def to_km(points: Array, source: Any, target: Any) -> Array:
    """Points from a CRS's own units to the kilometres of a projected one."""
    return transform(points, source, target) * km_per_unit(target)


def from_km(points: Array, source: Any, target: Any) -> Array:
    """Points from the kilometres of a projected CRS to another's own units."""
    return transform(points / km_per_unit(source), source, target)


def check_degrees(points: Array, what: str) -> None:
    """Refuse coordinates that cannot be longitudes and latitudes."""
    longitude, latitude = np.abs(points).max(axis=0)
    if longitude <= 360 and latitude <= 90:
        return
    swapped = longitude <= 90 and latitude <= 360
    remedy = (
        "Latitude and longitude look swapped: longitude comes first."
        if swapped
        else "Give the CRS that they are in, such as crs='EPSG:25831'."
    )
    raise InputError(
        f"{what} has coordinates up to ({longitude:g}, {latitude:g}), which cannot be degrees of "
        f"longitude and latitude. {remedy}"
    )


def _sample(points: Array) -> Array:
    extremes = [*points.argmin(axis=0), *points.argmax(axis=0)]
    return np.concatenate([points[:: 1 + len(points) // 500], points[extremes]])


def distortion(points: Array, crs: Any) -> float:
    """The most by which a projected CRS stretches or shrinks a distance at points in its units."""
    import pyproj

    sample, step = _sample(points), 0.1 / km_per_unit(crs)
    here = transform(sample, crs, LON_LAT)
    ends = [transform(sample + offset, crs, LON_LAT) for offset in ([step, 0], [0, step])]
    metres = [pyproj.Geod(ellps="WGS84").inv(*here.T, *end.T)[2] for end in ends]
    return float(np.nan_to_num(np.abs(np.array(metres) / 100 - 1), nan=np.inf).max())


def flat_crs(points: Array, crs: Any) -> str:
    """A CRS in which distances among the points are true: their own, or one centred on them."""
    if as_crs(crs).is_geographic:
        check_degrees(points, "The region")
    elif distortion(points, crs) < _MOST_DISTORTION / 4:
        return crs_text(crs)
    degrees = transform(_sample(points), crs, LON_LAT)
    if not np.isfinite(degrees).all():
        raise InputError(
            f"The coordinates lie off the map of {shown(crs)}. Check the CRS and unit."
        )
    reference = degrees[0, 0]  # Longitudes are taken about one of them, to cross the date line.
    east = (degrees[:, 0] - reference + 180) % 360 - 180
    longitude = (reference + (east.min() + east.max()) / 2 + 180) % 360 - 180
    latitude = (degrees[:, 1].min() + degrees[:, 1].max()) / 2
    if np.ptp(east) < 4 and -80 < latitude < 84:
        zone = int((longitude + 180) // 6) + 1
        return f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}"
    return crs_text(
        f"+proj=laea +lat_0={latitude:.2f} +lon_0={longitude:.2f} +datum=WGS84 +units=m"
    )


def in_kilometres(points: Array, crs: Any, unit: str | None) -> tuple[Array, str | None]:
    """Points in km, and the CRS that they are then in."""
    if unit is not None:
        one_of("unit", unit, [*KILOMETRES, "degrees"])
    if crs is None and unit != "degrees":
        return points * KILOMETRES[unit or "km"], None
    crs = LON_LAT if crs is None else crs
    geographic = as_crs(crs).is_geographic
    if unit is not None and geographic != (unit == "degrees"):
        raise InputError(f"The unit {unit!r} does not fit the CRS {shown(crs)}. Leave one out.")
    if geographic:
        target = flat_crs(points, crs)
        return to_km(points, crs, target), target
    return points * (KILOMETRES[unit] if unit else km_per_unit(crs)), crs_text(crs)


def doubt_about_unit(points: Array, crs: str | None) -> str | None:
    """Why points whose unit nobody stated may not be the km that they are taken for."""
    extent, farthest = np.ptp(points, axis=0).max(), np.abs(points).max(axis=0)
    if crs:
        return _doubt_about_crs(points, crs)
    if extent > 1000 or farthest.max() > 20_000:
        guess = "metres. Give unit='m'"
    elif (farthest <= [360, 90]).all() and extent < 15 and farthest.max() > 2 * extent:
        guess = "degrees of longitude and latitude. Give unit='degrees'"
    else:
        return None
    return (
        f"The mesh has no unit and is taken to be {extent:.4g} km across, but its coordinates look "
        f"like {guess} or its CRS, or unit='km' if they are right."
    )


def _doubt_about_crs(points: Array, crs: str) -> str | None:
    native = points / km_per_unit(crs)
    if (stretch := distortion(native, crs)) > _MOST_DISTORTION:
        return (
            f"The mesh's CRS changes distances here by up to {stretch:.0%}, so its km are not true "
            "ones. Give the mesh in longitude and latitude, or in a local CRS."
        )
    area = as_crs(crs).area_of_use
    longitude, latitude = transform(native.mean(axis=0)[None], crs, LON_LAT)[0]
    if area is None or (
        area.south - 10 < latitude < area.north + 10
        and (area.west > area.east or area.west - 10 < longitude < area.east + 10)
        and np.abs(points).max() > 10
    ):
        return None
    return (
        f"In the unit of {crs} the mesh lies at longitude {longitude:.1f} and latitude "
        f"{latitude:.1f}, where that CRS is not used. If its coordinates are km, give unit='km'."
    )
