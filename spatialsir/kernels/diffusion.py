"""The parts of an implicit diffusion step that are the same on every domain.

A matrix is held as its row sums and one weight for each edge, whose entry is minus that weight.
The diagonal is never formed by subtraction, so solves keep their relative accuracy, and conserve
people, however long the step is.
"""

from __future__ import annotations

import math

from spatialsir.kernels.lanes import WIDTH, less, load, maximum, spread, store, total
from spatialsir.kernels.stage import Floats, Indices, inlined, stage

# The share of the step that each stage takes, which makes the method second order and L-stable.
SDIRK_FRACTION = 1 - 1 / math.sqrt(2)
_NO_STEP = -1.0  # No step is this long, so a factor that is for it is stale.


@stage
def watch(count: int, current: Floats, seen: Floats, stamps: int, factored_for: Floats) -> None:
    """Mark the factors as out of date if a coefficient differs from when it was last seen."""
    changes = 0
    for i in range(count):
        changes += current[i] != seen[i]
        seen[i] = current[i]
    if changes:
        for i in range(stamps):
            factored_for[i] = _NO_STEP


@stage
def is_stale(dt: float, factored_for: Floats) -> bool:
    """Whether the factor must be computed for this step, which it then counts as being for."""
    stale = bool(factored_for[0] != dt)
    factored_for[0] = dt
    return stale


@inlined
def _logarithmic_mean(a: float, b: float) -> float:
    """(a - b)/log(a/b), which is 0 if either is."""
    if a == b:
        return a
    low, high = (a, b) if a < b else (b, a)
    return (high - low) / math.log1p((high - low) / low)  # log1p keeps close values accurate.


@stage
def edge_weights(
    edges: int,
    ends: Indices,
    conductance: Floats,
    capacity: Floats,
    profile: Floats,
    coefficient: Floats,
    weights: Floats,
) -> None:
    """Minus the stiffness matrix's entry on each edge, for capacity·profile·coefficient.

    Where `capacity` and `profile` go linearly along an edge, the steady flux is exactly that of
    the logarithmic mean below. That follows a steep town, and lets nothing through a wall. For
    that very reason it would freeze a front with D = I, so `coefficient` has the plain mean.
    """
    for edge in range(edges):
        i, j = ends[2 * edge], ends[2 * edge + 1]
        mean = _logarithmic_mean(profile[i] * abs(capacity[j]), profile[j] * abs(capacity[i]))
        weights[edge] = conductance[edge] * mean * (coefficient[i] + coefficient[j]) / 2


@stage
def assemble(
    dt: float,
    size: int,
    edges: int,
    ends: Indices,
    edge_mass: Floats,
    mass: Floats,
    capacity: Floats,
    loss: Floats,
    sums: Floats,
    weights: Floats,
) -> None:
    """Turn the `weights` of K into those of M·capacity·(1 + dt·loss) + dt·K, with its row sums.

    A negative capacity marks a node that is held at 0.
    """
    for i in range(size):
        sums[i] = mass[i] * abs(capacity[i]) * (1 + dt * loss[i])
    for edge in range(edges):
        i, j = ends[2 * edge], ends[2 * edge + 1]
        at_i = abs(capacity[i]) * (1 + dt * loss[i])
        at_j = abs(capacity[j]) * (1 + dt * loss[j])
        weights[edge] = dt * weights[edge] - edge_mass[edge] * (at_i + at_j) / 2
        if capacity[i] < 0 or capacity[j] < 0:  # The edge only drains, so it joins the diagonal.
            sums[i] += weights[edge]
            sums[j] += weights[edge]
            weights[edge] = 0.0


@stage
def unlump(
    size: int,
    edges: int,
    ends: Indices,
    edge_mass: Floats,
    mass: Floats,
    capacity: Floats,
    values: Floats,
    scratch: Floats,
) -> None:
    """Change `values` so that the lumped mass times them is the mass matrix times the old."""
    for i in range(size):
        scratch[i] = values[i] / abs(capacity[i])
    for edge in range(edges):
        i, j = ends[2 * edge], ends[2 * edge + 1]
        weight = edge_mass[edge] * (abs(capacity[i]) + abs(capacity[j])) / 2
        exchange = weight * (scratch[j] - scratch[i])
        values[i] += exchange / mass[i]
        values[j] -= exchange / mass[j]


@stage
def extrapolate(size: int, once: Floats, twice: Floats) -> bool:
    """Turn `twice` into the two-stage SDIRK result. Return whether any of it is negative."""
    negatives = spread(0.0)
    for i in range(0, size, WIDTH):
        second = load(twice, i)
        result = second + (1 / SDIRK_FRACTION - 2) * (second - load(once, i))
        negatives += less(result, 0.0)
        store(twice, i, result)
    return bool(total(negatives) > 0)


@stage
def blend(size: int, safe: Floats, accurate: Floats) -> None:
    """Move `accurate` towards `safe` by the least common share that leaves nothing negative."""
    share = 0.0
    for i in range(size):
        if accurate[i] < 0:
            share = max(share, accurate[i] / (accurate[i] - safe[i]))
    for i in range(0, size, WIDTH):
        blended = (1 - share) * load(accurate, i) + share * load(safe, i)
        store(accurate, i, maximum(blended, 0.0))  # Only round-off is left to remove.


@stage
def copy(size: int, source: Floats, target: Floats) -> None:
    """Copy one row to another."""
    for i in range(0, size, WIDTH):
        store(target, i, load(source, i))


@stage
def hold_at_zero(count: int, held: Indices, values: Floats) -> None:
    """Empty the nodes of an absorbing boundary."""
    for i in range(count):
        values[held[i]] = 0.0
