"""Data that jump between two nodes, as "x < 1" does.

A node stands wholly on one side of a jump, so it counts too many people or too few, by an amount
that shrinks only as the spacing does, and erratically.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from spatialsir.arrays import Array, Integers, frozen
from spatialsir.models.expression import evaluate
from spatialsir.problem.functions import sampled
from spatialsir.problem.problem import Problem, functions_of, setup_of
from spatialsir.problem.setup import Setup
from spatialsir.problem.state import over_groups
from spatialsir.space.line import LineGrid
from spatialsir.space.mesh_grid import MeshGrid
from spatialsir.space.sites import Grid

_ORDER_OF_A_JUMP = 0.2  # At most, of the largest difference between neighbours.
_NO_DIFFERENCE = 0.02  # Of the largest value. Keeping each district's head count makes such steps.
_AT_A_JUMP = 0.1  # Of the largest difference in any cell.
_SAMPLES = {1: 1000, 2: 16}  # Along the side of a cell, by dimension.
_MOST_SAMPLES = 2_000_000


def jumping(coarse: Setup, fine: Setup, parts: int) -> set[str]:
    """The compartments and fields whose differences do not shrink as edges are cut into parts."""
    before, after = _largest_steps(coarse), _largest_steps(fine)
    left = parts**-_ORDER_OF_A_JUMP
    return {key for key in after if after[key] > max(left * before.get(key, 0), _NO_DIFFERENCE)}


def _largest_steps(setup: Setup) -> dict[str, float]:
    """The largest difference along an edge of each field and initial value, over its largest."""
    first, second = np.ascontiguousarray(setup.sites.as_grid("A jump").edges.ends.T)
    data = dict(zip(setup.model.compartments, over_groups(setup.initial.state), strict=True))
    equations = setup.equations
    inland = frozenset().union(
        *(e.names for e in (*equations.rates, *equations.diffusion.values()))
    )
    data |= {key: setup.system.fields[key] for key in equations.fields if key in inland}
    return {
        key: float(np.abs(values[..., first] - values[..., second]).max() / np.abs(values).max())
        for key, values in data.items()
        if values.any()
    }


def can_be_averaged(problem: Problem, compartment: str) -> bool:
    """Whether its initial value is known between the nodes."""
    if compartment in functions_of(problem).of("initial"):
        return True
    text, system = problem.initial.get(compartment), setup_of(problem).system
    if not isinstance(text, str):
        return False
    names = system.fixed_tree(text, compartment, ("t", *system.tables, *system.fields)).names
    return all(system.fields[key].ndim == 1 for key in names & system.fields.keys())


def averaged(problem: Problem, compartments: set[str]) -> Setup:
    """The problem with each node at a jump in these initial values given the mean around it."""
    inputs = setup_of(problem).inputs
    means = {each: _averaged(problem, each) for each in compartments}
    return Setup(dataclasses.replace(inputs, initial={**inputs.initial, **means}))


def _averaged(problem: Problem, compartment: str) -> Array:
    setup = setup_of(problem)
    grid = setup.sites.as_grid("A jump")
    values = over_groups(setup.initial.given)[setup.rows([compartment])[0]]
    cells = grid.triangles if isinstance(grid, MeshGrid) else grid.edges.ends
    spread = np.ptp(values[cells], axis=1)
    cells = cells[spread > _AT_A_JUMP * spread.max()]
    places = _places(grid.dimensions)
    if not 0 < len(cells) * len(places) <= _MOST_SAMPLES:
        return frozen(values.copy())
    by_node = setup.system.of_group(0).fields
    fields = {key: (field[cells] @ places.T).ravel() for key, field in by_node.items()}
    between = _between_nodes(problem, compartment, fields).reshape(len(cells), -1)
    # Each node stands for the part of a cell that is nearer to it than to the other corners.
    is_nearest = np.isclose(places, places.max(axis=1, keepdims=True))
    shares = is_nearest / is_nearest.sum(axis=1, keepdims=True)
    means = between @ (shares / shares.sum(axis=0))
    gained = (means - values[cells]) * _sizes(grid, cells)[:, None] / cells.shape[1]
    result = values + np.bincount(cells.ravel(), gained.ravel(), grid.size) / grid.mass
    return frozen(np.maximum(result, 0.0))


def _places(dimensions: int) -> Array:
    """The barycentric coordinates of points spread evenly over a cell."""
    count = _SAMPLES[dimensions]
    if dimensions == 1:
        along = (np.arange(count) + 0.5) / count
        return np.column_stack([1 - along, along])
    corners = np.argwhere(np.ones((count, count), bool))
    centres = np.concatenate([corners + 1 / 3, corners + 2 / 3]) / count
    inside = centres[centres.sum(axis=1) < 1]
    return np.column_stack([1 - inside.sum(axis=1), inside])


def _sizes(grid: Grid, cells: Integers) -> Array:
    sides = grid.points[cells[:, 1:]] - grid.points[cells[:, :1]]
    sizes = np.asarray(np.abs(np.linalg.det(sides)) / grid.dimensions)
    if isinstance(grid, LineGrid):
        return sizes * grid.breadth(grid.points[cells, 0].mean(axis=1))
    return sizes


def _between_nodes(problem: Problem, compartment: str, fields: Mapping[str, Array]) -> Array:
    setup = setup_of(problem)
    system = setup.system
    if function := functions_of(problem).of("initial").get(compartment):
        coordinates = {axis: fields[axis] for axis in setup.sites.coordinates}
        values = sampled(f"`initial` of {compartment}", function, coordinates, may_change=False)
    else:
        known = ("t", *system.tables, *system.fields)
        tree = system.fixed_tree(str(problem.initial[compartment]), compartment, known)
        values = evaluate(tree, {**system.values(0.0), **fields})
    return np.broadcast_to(np.asarray(values, float), fields["x"].shape)
