"""A mesh's CRS as the attributes of a NetCDF variable."""

from __future__ import annotations

import functools
import math
import warnings
from typing import TYPE_CHECKING

from spatialsir.io.netcdf import Attributes, AttributeValue
from spatialsir.space import projection

if TYPE_CHECKING:
    import pyproj

# CF takes lengths in the unit of the coordinates, and angles in degrees.
_KILOMETRE = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
_IN_CF_UNITS = {"linear": (1e-3, _KILOMETRE), "angular": (180 / math.pi, "degree")}
_DIGITS = 12  # Converting by way of radians must not turn 3° into 3.0000000000000004°.


@functools.lru_cache(maxsize=8)
def grid_mapping(crs: str) -> Attributes:
    """The CRS with km as its unit, since the nodes are in km.

    It has no `grid_mapping_name` if the projection is not among the few that CF describes.
    """
    wkt = projection.wkt_in_kilometres(crs)
    in_km = projection.as_crs(wkt)
    return {**_cf_parameters(in_km), "crs_wkt": wkt, "wkt": _for_qgis(in_km)}


def _for_qgis(crs: pyproj.CRS) -> str:
    """QGIS reads only `wkt`, with a PROJ that may be too old for the names in today's WKT2."""
    import pyproj

    try:
        return crs.to_wkt("WKT1_GDAL")
    except pyproj.exceptions.CRSError:
        return crs.to_wkt()


def _cf_parameters(crs: pyproj.CRS) -> dict[str, AttributeValue]:
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # pyproj warns of a parameter that CF lacks.
        try:
            parameters = _in_cf_units(crs).to_cf()
        except (UserWarning, KeyError):
            return {}
    name = parameters.get("grid_mapping_name")
    # CF has no scale factor for a cone with one parallel, and pyproj drops it without a word.
    one_parallel = isinstance(parameters.get("standard_parallel"), float)
    if name is None or (name == "lambert_conformal_conic" and one_parallel):
        return {}
    return {key: _as_attribute(value) for key, value in parameters.items()}


def _in_cf_units(crs: pyproj.CRS) -> pyproj.CRS:
    """The same CRS. pyproj hands CF each parameter's number, be it in feet or grads."""
    definition = crs.to_json_dict()
    projected = definition.get("source_crs", definition)
    operation = projection.as_crs(projected).coordinate_operation
    assert operation, "a mesh's CRS is projected"
    written = projected["conversion"].get("parameters", [])
    for parameter, entry in zip(operation.params, written, strict=True):
        if parameter.unit_category in _IN_CF_UNITS:
            scale, entry["unit"] = _IN_CF_UNITS[parameter.unit_category]
            in_si = float(parameter.value) * parameter.unit_conversion_factor
            entry["value"] = round(in_si * scale, _DIGITS)
    return projection.as_crs(definition)


def _as_attribute(value: str | float | list[float] | tuple[float, ...]) -> AttributeValue:
    if isinstance(value, list | tuple):
        return [float(each) for each in value]
    return value if isinstance(value, str) else float(value)
