"""Whether a grid resolves the front, at every node and throughout a run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spatialsir.errors import warn
from spatialsir.models.expression import evaluate
from spatialsir.solver.problem import Problem
from spatialsir.solver.samples import sample_nodes
from spatialsir.solver.susceptible import all_susceptible
from spatialsir.space.domain import Array, Domain
from spatialsir.space.mesh import Mesh

_LEAST_DAYS, _MOST_DAYS = 100, 2000  # Sampled from a run.
_LASTING = 3  # Samples. A ramp down to no movement at all passes through every width in fewer.
_DAYS_AT_ALL_NODES = 6
_MOST_EIGENVALUES = 2000


class _Front(NamedTuple):
    """A front at its narrowest beside the grid. `ratio` is the square of spacing over width."""

    ratio: float
    node: int
    day: float


def warn_of_mesh(domain: Domain) -> None:
    """Warn about a mesh whose unit is in doubt, or whose pieces touch without being joined."""
    if isinstance(domain, Mesh) and domain._doubt:
        warn(domain._doubt)
    if isinstance(domain, Mesh) and domain._seam_nodes:
        warn(
            f"{domain._seam_nodes} nodes of the mesh lie on others without being joined to "
            f"them, so nothing crosses there. If that is not meant, merge them in the program "
            f"that made it."
        )


def warn_if_coarse(problem: Problem, first: float, last: float, state: Array | None = None) -> bool:
    """Warn if a front would be narrower than the spacing between two days. Return whether it is.

    The front runs into a state, by default the initial one, with everybody susceptible.
    """
    domain = problem.domain
    if not domain or problem.diffusion.keys().isdisjoint(problem.model.infected):
        return False
    state = all_susceptible(problem, state)
    fronts = [_narrowest(problem, state, day) for day in _worst_days(problem, state, first, last)]
    ratio, node, day = max(fronts, key=lambda front: front.ratio)
    if ratio <= 1:
        return False
    spacing = domain._node_spacing[node]
    width = spacing / np.sqrt(ratio)
    place = ", ".join(f"{axis} = {at[node]:.5g}" for axis, at in domain._coordinates.items())
    when = f" on day {day:.0f}" if day >= 1 else ""
    warn(
        f"The grid is too coarse for the front, which is {width:.2g} km wide at {place}{when} "
        f"while the nodes there are {spacing:.2g} km apart, so its speed will be wrong. "
        f"A spacing of {width / 2:.2g} km or less would do."
    )
    return True


def _worst_days(problem: Problem, state: Array, first: float, last: float) -> list[float]:
    """The days on which the front is narrowest, at a sample of the nodes."""
    system = problem._system
    if not system.equations.depends_on_time:
        return [0.0]
    count = int(np.clip(last - first, _LEAST_DAYS, _MOST_DAYS))
    days = first + (last - first) * (np.arange(count) + 0.5) / count
    fields = [*state, *(system.fields[key] for key in system.equations.fields)]
    nodes = sample_nodes(fields)
    jacobian, allowed = _linearised(problem, state, days[:, None], nodes)
    ratios = _growth_bound(jacobian) / allowed
    lasting = np.argsort(-ratios, axis=0, kind="stable")[_LASTING - 1]
    worst_first = np.argsort(-ratios[lasting, np.arange(len(nodes))], kind="stable")
    return list(dict.fromkeys(days[lasting[worst_first]].tolist()))[:_DAYS_AT_ALL_NODES]


def _narrowest(problem: Problem, state: Array, day: float) -> _Front:
    jacobian, allowed = _linearised(problem, state, day, slice(None))
    bound = _growth_bound(jacobian) / allowed
    if not (suspects := np.flatnonzero(bound > 1)).size:
        return _Front(0.0, 0, day)
    suspects = suspects[np.argsort(-bound[suspects], kind="stable")[:_MOST_EIGENVALUES]]
    ratios = _growth(jacobian[..., suspects]) / allowed[suspects]
    return _Front(float(ratios.max()), int(suspects[ratios.argmax()]), day)


def _linearised(
    problem: Problem, state: Array, t: float | Array, nodes: Array | slice
) -> tuple[Array, Array]:
    """The infected's Jacobian, in the first two axes, and the most growth that the grid follows."""
    assert problem.domain
    system, infected = problem._system, problem.model.infected
    values = system.values(t, state[:, nodes], nodes)
    spacing = problem.domain._node_spacing[nodes]
    shape = np.broadcast_shapes(np.shape(t), spacing.shape)
    jacobian = np.zeros((len(infected), len(infected), *shape))
    for flow, slopes in zip(system.equations.flows, system.equations.slopes, strict=True):
        ends = [
            (end, sign) for end, sign in [(flow.source, -1), (flow.target, 1)] if end in infected
        ]
        for cause in slopes.keys() & infected if ends else ():
            slope = evaluate(slopes[cause], values)
            for end, sign in ends:
                jacobian[infected.index(end), infected.index(cause)] += sign * slope
    jacobian[~np.isfinite(jacobian)] = 0.0
    diffusivity = np.zeros(shape)
    for compartment in system.equations.diffusion.keys() & infected:
        diffusivity = np.fmax(
            diffusivity, evaluate(system.equations.diffusion[compartment], values)
        )
    # Where nobody moves there is no front to resolve.
    return jacobian, np.where(diffusivity > 0, diffusivity / spacing**2, np.inf)


def _growth(jacobian: Array) -> Array:
    return np.asarray(np.linalg.eigvals(np.moveaxis(jacobian, (0, 1), (-2, -1))).real.max(axis=-1))


def _growth_bound(jacobian: Array) -> Array:
    """A close upper bound on the largest eigenvalue, for a small part of its cost.

    It is Collatz and Wielandt's, after a few steps of the power method.
    """
    if len(jacobian) == 1:
        return np.asarray(jacobian[0, 0])
    shift = 1.1 * np.abs(np.diagonal(jacobian)).max(axis=-1) + 1e-9
    vector = np.ones(jacobian.shape[1:])
    for _ in range(6):
        image = np.maximum(np.einsum("ij...,j...->i...", jacobian, vector) + shift * vector, 1e-100)
        bound = (image / vector).max(axis=0) - shift
        vector = image / image.max(axis=0)
    return np.asarray(bound)
