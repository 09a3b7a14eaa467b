"""The problems that are timed."""

from __future__ import annotations

import functools

import shapely

import spatialsir as ss

WAVE = {"scheme": "semi-implicit", "dt": 0.1}
PUBLISHED = {"scheme": "semi-implicit", "dt": 0.05}


def wave(nodes: int = 1001) -> ss.Problem:
    """The `wave` scenario, on a finer grid if there are more nodes."""
    return ss.read_scenario("wave").problem.replace(domain=ss.Line(0, 200, 200 / (nodes - 1)))


@functools.cache
def scenario(name: str) -> ss.Problem:
    return ss.read_scenario(name).problem


def afresh(problem: ss.Problem) -> ss.Problem:
    """The problem on a copy of its mesh, so that assembly and ordering are paid for again."""
    mesh = problem.domain
    return problem.replace(domain=ss.Mesh(mesh.points, mesh.triangles, crs=mesh.crs, unit="km"))


def on_disc(nodes: int) -> ss.Problem:
    """An epidemic on an unstructured mesh of about so many nodes."""
    mesh = ss.mesh_outline(shapely.Point(0, 0).buffer(30), (1.17 * 2827 / nodes) ** 0.5)
    model = ss.models.sir(0.3, 0.1, incidence="mass-action")
    initial = {"S": 1.0, "I": "0.01 * exp(-(x**2 + y**2))"}
    return ss.Problem(model, initial, domain=mesh, diffusion={"I": 1.0})


def well_mixed() -> ss.Problem:
    return ss.Problem(ss.models.sir(0.125, 0.05), {"S": 1000, "I": 5})


def own_model() -> ss.Model:
    """Five compartments and six flows, as a user would write them."""
    flows = [
        ss.Flow("S", "E", "beta * S * (I + 0.5 * A) / N", "infection"),
        ss.Flow("E", "I", "0.6 * sigma * E"),
        ss.Flow("E", "A", "0.4 * sigma * E"),
        ss.Flow("I", "R", "gamma * I", "recovery"),
        ss.Flow("A", "R", "gamma * A", "recovery"),
        ss.Flow("R", "S", "0.01 * R"),
    ]
    rates = {"beta": 1.0, "sigma": 0.5, "gamma": 0.3}
    return ss.Model(list("SEIAR"), flows, infected=list("EIA"), parameters=rates)
