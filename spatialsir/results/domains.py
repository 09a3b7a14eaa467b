"""How each kind of domain stands in a result file, by the CF and UGRID conventions."""

from __future__ import annotations

import functools
import json
from dataclasses import dataclass, field

import numpy as np

from spatialsir.io.netcdf import NetCDF, Variable
from spatialsir.problem.description import Data, build, table_of
from spatialsir.space import projection
from spatialsir.space.domain import Domain, grid_of
from spatialsir.space.line import Line
from spatialsir.space.mesh import Mesh


@dataclass(frozen=True)
class StoredDomain:
    """Its `description` for JSON, its own `variables`, and the attributes of a field over it.

    One site has none of these, and its fields are not stored, as they are its totals.
    """

    description: Data = None
    variables: dict[str, Variable] = field(default_factory=dict)
    field_attributes: dict[str, str] | None = None


@functools.singledispatch
def stored_form(domain: Domain | None) -> StoredDomain:
    """What a file holds of a domain."""
    assert domain is None, "every kind of domain registers its form"
    return StoredDomain()


@stored_form.register
def _line(line: Line) -> StoredDomain:
    return StoredDomain(
        description={"start": line.start, "stop": line.stop, "spacing": line.spacing},
        variables=_nodes(line, "km"),
        field_attributes={"units": "km-1", "coordinates": "node_x"},
    )


@stored_form.register
def _mesh(mesh: Mesh) -> StoredDomain:
    on_mesh = {"mesh": "mesh", "location": "node", "coordinates": "node_x node_y"}
    variables = _nodes(mesh, "km2") | _topology(mesh)
    if mesh.crs:
        on_mesh["grid_mapping"] = "crs"
        # The coordinates are in km, so the file must name a CRS that is in km too.
        wkt = {"crs_wkt": projection.wkt_in_kilometres(mesh.crs)}
        variables["crs"] = Variable((), np.array(0), wkt)
    if mesh.districts:
        labels = {
            "long_name": "index into district_names",
            "district_names": json.dumps(mesh.districts),
        }
        variables["district"] = Variable(("node",), mesh.district_of, labels | on_mesh)
    description: Data = {"crs": mesh.crs, "districts": mesh.districts, "towns": mesh.towns}
    return StoredDomain(description, variables, {"units": "km-2"} | on_mesh)


def _nodes(domain: Domain, unit: str) -> dict[str, Variable]:
    variables = {}
    for axis, values in grid_of(domain).coordinates.items():
        attributes = {"standard_name": f"projection_{axis}_coordinate", "units": "km"}
        variables[f"node_{axis}"] = Variable(("node",), values, attributes)
    share = {"long_name": "the part of the domain that a node stands for", "units": unit}
    return variables | {"node_weight": Variable(("node",), domain.mass, share)}


def _topology(mesh: Mesh) -> dict[str, Variable]:
    topology: dict[str, str | int] = {
        "cf_role": "mesh_topology",
        "topology_dimension": 2,
        "face_dimension": "face",
        "node_coordinates": "node_x node_y",
        "face_node_connectivity": "face_nodes",
    }
    corners: dict[str, str | int] = {"cf_role": "face_node_connectivity", "start_index": 0}
    return {
        "mesh": Variable((), np.array(0), topology),
        "face_nodes": Variable(("face", "corner"), mesh.triangles, corners),
    }


def domain_from(description: object, file: NetCDF) -> Domain | None:
    """The domain that a file holds."""
    if description is None:
        return None
    table = table_of(description, "the stored domain")
    if "spacing" in table:
        return build(Line, table, "the stored line")
    names = np.array(table.pop("districts"))
    return build(
        Mesh,
        table,
        "the stored mesh",
        points=np.column_stack([file.read("node_x"), file.read("node_y")]),
        triangles=file.read("face_nodes"),
        unit="km",
        districts=names[file.read("district").astype(int)].tolist() if names.size else None,
    )
