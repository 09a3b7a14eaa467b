"""The variables of a result file, by the CF and UGRID conventions. docs/formats.md
describes them.
"""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from spatialsir.io.netcdf import NetCDF, Variable
from spatialsir.solver.description import describe
from spatialsir.solver.problem import Problem
from spatialsir.space import projection
from spatialsir.space.domain import Array, Domain
from spatialsir.space.line import Line
from spatialsir.space.mesh import Mesh

FORMAT_VERSION = 1
_OURS = re.compile(r"t|date|crs|mesh|node|face|corner|district|(node|face|total|input|series)_.*")


def variable_names(names: Iterable[str]) -> list[str]:
    """Each name itself if every NetCDF reader takes it, and otherwise a numbered stand-in."""
    return [
        name
        if re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name) and not _OURS.fullmatch(name)
        else f"series_{i}"
        for i, name in enumerate(names)
    ]


def global_attributes(contents: dict[str, Any]) -> dict[str, Any]:
    """The attributes of the whole file. `contents` is all that `open_run` needs besides arrays."""
    return {
        "Conventions": "CF-1.11 UGRID-1.0",
        "title": "A simulated epidemic",
        "source": "spatialsir",
        "spatialsir_format": FORMAT_VERSION,
        "spatialsir": json.dumps(contents),
    }


def fixed_part(problem: Problem) -> tuple[dict[str, Any], dict[str, Variable]]:
    """The problem as data for JSON, and the variables that do not change in time."""
    description, arrays = describe(problem)
    domain, variables = _domain_part(problem.domain)
    for key, values in arrays.items():
        variables[key] = Variable(("node",), values, {"long_name": "an input of the problem"})
    return {"problem": description, "domain": domain}, variables


def _domain_part(domain: Domain | None) -> tuple[dict[str, Any] | None, dict[str, Variable]]:
    if domain is None:
        return None, {}
    variables = {
        f"node_{axis}": Variable(
            ("node",), values, {"standard_name": f"projection_{axis}_coordinate", "units": "km"}
        )
        for axis, values in domain._coordinates.items()
    }
    unit = "km" if isinstance(domain, Line) else "km2"
    share = {"long_name": "the part of the domain that a node stands for", "units": unit}
    variables["node_weight"] = Variable(("node",), domain.mass, share)
    if isinstance(domain, Line):
        return {"start": domain.start, "stop": domain.stop, "spacing": domain.spacing}, variables
    assert isinstance(domain, Mesh)
    return {
        "crs": domain.crs,
        "districts": domain.districts,
        "towns": domain.towns,
    }, variables | _mesh_part(domain)


def _mesh_part(mesh: Mesh) -> dict[str, Variable]:
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "face_dimension": "face"}
    topology |= {"node_coordinates": "node_x node_y", "face_node_connectivity": "face_nodes"}
    corners = {"cf_role": "face_node_connectivity", "start_index": 0}
    variables = {
        "mesh": Variable((), np.array(0), topology),
        "face_nodes": Variable(("face", "corner"), mesh.triangles, corners),
    }
    if mesh.crs:
        # The coordinates are in km, so the file must name a CRS that is in km too.
        wkt = {"crs_wkt": projection.wkt_in_kilometres(mesh.crs)}
        variables["crs"] = Variable((), np.array(0), wkt)
    if mesh.districts:
        labels = {
            "long_name": "index into district_names",
            "district_names": json.dumps(mesh.districts),
        }
        variables["district"] = Variable(("node",), mesh.district_of, labels | _on_mesh(mesh))
    return variables


def _on_mesh(domain: Domain | None) -> dict[str, Any]:
    if not isinstance(domain, Mesh):
        return {"coordinates": "node_x"} if domain else {}
    attributes = {"mesh": "mesh", "location": "node", "coordinates": "node_x node_y"}
    return attributes | ({"grid_mapping": "crs"} if domain.crs else {})


def changing_part(
    names: Collection[str], counts: Collection[str], domain: Domain | None, start: Any
) -> dict[str, Variable]:
    """The variables with one entry a frame, each with an empty array of the right shape."""
    scalar = np.zeros(0)
    variables = {
        "t": Variable(
            ("t",), scalar, {"long_name": "time since day 0", "units": "day", "axis": "T"}
        )
    }
    if start:
        dates = {
            "standard_name": "time",
            "units": f"days since {start}",
            "calendar": "proleptic_gregorian",
        }
        variables["date"] = Variable(("t",), scalar, dates)
    for name, key in zip(names, variable_names(names), strict=True):
        label = {"long_name": f"{name}, counted from day 0" if name in counts else name}
        if domain:
            units = {"units": "km-1" if isinstance(domain, Line) else "km-2"}
            variables[key] = Variable(
                ("t", "node"), np.zeros((0, domain.size)), label | units | _on_mesh(domain)
            )
        variables[f"total_{key}" if domain else key] = Variable(
            ("t",), scalar, label | {"units": "1"}
        )
    return variables


def frames_of(names: Collection[str], t: Array, totals: Array, fields: Any) -> dict[str, Array]:
    """Values for the variables of `changing_part`."""
    keys = variable_names(names)
    frames = {"t": t, "date": t} | dict(
        zip(keys, totals if fields is None else fields, strict=True)
    )
    return frames | {f"total_{key}": values for key, values in zip(keys, totals, strict=True)}


def domain_from(description: dict[str, Any] | None, file: NetCDF) -> Domain | None:
    """The domain that a file holds."""
    if description is None:
        return None
    if "spacing" in description:
        return Line(description["start"], description["stop"], description["spacing"])
    points = np.column_stack([file.read("node_x"), file.read("node_y")])
    names = np.array(description["districts"])
    districts = names[file.read("district")].tolist() if names.size else None
    return Mesh(
        points,
        file.read("face_nodes"),
        crs=description["crs"],
        unit="km",
        districts=districts,
        towns=description["towns"],
    )
