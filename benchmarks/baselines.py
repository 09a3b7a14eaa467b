"""What a careful user would write with NumPy, SciPy and scikit-fem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import skfem
from scipy import integrate, linalg, optimize, sparse
from scipy.sparse.linalg import splu
from skfem.models.poisson import laplace, unit_load

import spatialsir as ss

Solve = Callable[[np.ndarray], np.ndarray]


def dpttrs(diagonal: np.ndarray, off: np.ndarray) -> Solve:
    factor = linalg.lapack.dpttrf(diagonal, off)[:2]
    return lambda b: linalg.lapack.dpttrs(*factor, b, overwrite_b=True)[0]


def banded(diagonal: np.ndarray, off: np.ndarray) -> Solve:
    bands = np.array([np.append(0, off), diagonal, np.append(off, 0)])
    return lambda b: linalg.solve_banded((1, 1), bands, b, overwrite_b=True, check_finite=False)


def superlu(matrix: Any) -> Solve:
    return splu(matrix.tocsc()).solve


def qdldl(matrix: Any) -> Solve:
    from qdldl import Solver

    return Solver(matrix.tocsc()).solve


def semi_implicit(
    problem: ss.Problem, solve: Solve, days: int, k: float, fields: bool = True
) -> np.ndarray:
    """Ferragut's scheme, saving S, I and R (or their sums) each day. Returns those of I."""
    s, i, r = (np.array(each) for each in problem.initial_state.values())
    growth, recovery = (k * problem.model.parameters[key] for key in ("beta", "gamma"))
    saved = np.empty((3, days + 1, len(s)) if fields else (3, days + 1))
    for day in range(days + 1):
        for _ in range(round(1 / k) if day else 0):
            i = solve(i * (1 + growth * s))
            s /= 1 + growth * i
            r += recovery * i
        for row, values in enumerate((s, i, r)):
            saved[row, day] = values if fields else values @ problem.domain.mass
    return saved[1]


def on_line(
    problem: ss.Problem, solver: Callable[..., Solve], days: int, fields: bool = True
) -> np.ndarray:
    """With I held at 0 at both ends."""
    k, size, ratio = 0.1, problem.domain.size, 0.1 / problem.domain.spacing**2
    diagonal, off = (
        np.full(size, 1 + k * problem.model.parameters["gamma"] + 2 * ratio),
        np.full(size - 1, -ratio),
    )
    off[[0, -1]] = 0
    return semi_implicit(problem, solver(diagonal, off), days, k, fields)


def assembled(mesh: ss.Mesh) -> tuple[Any, np.ndarray]:
    """The stiffness matrix and the lumped mass."""
    basis = skfem.Basis(
        skfem.MeshTri(mesh.points.T.copy(), mesh.triangles.T.copy()), skfem.ElementTriP1()
    )
    return laplace.assemble(basis), unit_load.assemble(basis)


def on_mesh(problem: ss.Problem, solver: Callable[[Any], Solve], days: int) -> np.ndarray:
    k, (stiffness, mass) = 0.05, assembled(problem.domain)
    solve = solver(sparse.diags(mass * (1 + k * problem.model.parameters["gamma"])) + k * stiffness)
    return semi_implicit(problem, lambda b: solve(mass * b), days, k)


def first_order_island(problem: ss.Problem, days: int, steps_a_day: int) -> np.ndarray:
    """The infected curve under population-weighted mobility: Euler, then backward Euler."""
    beta, gamma, diffusion = (
        problem.model.parameters[key] / steps_a_day for key in ("beta", "gamma", "D")
    )
    state, (stiffness, mass) = (
        np.array(list(problem.initial_state.values())).T.copy("F"),
        assembled(problem.domain),
    )
    people, edges = state.sum(axis=1), sparse.triu(stiffness, 1).tocoo()
    edges.data *= 2 / (1 / people[edges.row] + 1 / people[edges.col])
    edges = edges + edges.T
    solve = superlu(
        sparse.diags(mass * people - diffusion * edges.sum(axis=1).A1) + diffusion * edges
    )
    curve = [mass @ state[:, 1]]
    for _ in range(days):
        for _ in range(steps_a_day):
            s, i, r = state.T
            infected, recovered = beta * s * i / people, gamma * i
            s -= infected
            i += infected - recovered
            r += recovered
            state = people[:, None] * solve(mass[:, None] * state)
        curve.append(mass @ state[:, 1])
    return np.array(curve)


def _sir(t: float, state: np.ndarray, beta: float, gamma: float) -> tuple[float, float, float]:
    s, i, r = state.tolist()
    infected = beta * s * i / (s + i + r)
    return -infected, infected - gamma * i, gamma * i


def odeint(beta: float, gamma: float, days: np.ndarray, rtol: float) -> np.ndarray:
    return integrate.odeint(
        _sir, [1000.0, 5.0, 0.0], days, (beta, gamma), rtol=rtol, atol=rtol, tfirst=True
    )[:, 1]


def solve_ivp(beta: float, gamma: float, days: np.ndarray, rtol: float) -> np.ndarray:
    options = {
        "args": (beta, gamma),
        "rtol": rtol,
        "atol": rtol,
        "t_eval": days,
        "method": "DOP853",
    }
    return integrate.solve_ivp(_sir, (0, days[-1]), [1000.0, 5.0, 0.0], **options).y[1]


def fit(days: np.ndarray, counts: np.ndarray, start: list[float]) -> np.ndarray:
    return optimize.least_squares(
        lambda p: solve_ivp(*p, days, 1e-8) - counts, start, bounds=(0, 2)
    ).x


def all_pairs(discs: ss.Discs, first: np.ndarray, steps: int) -> np.ndarray:
    """Free discs that never recover, from the first frame of their tracks. Returns the last."""
    place, velocity, ill = first[:, :2].copy(), first[:, 2:4].copy(), first[:, 4] == 1
    lower = np.tri(len(place), k=-1, dtype=bool)
    for _ in range(steps):
        blocked = (place + velocity < discs.radius) | (place + velocity > discs.box - discs.radius)
        place += velocity * ~blocked
        velocity[blocked] *= -1
        dx, dy = place[:, 0, None] - place[:, 0], place[:, 1, None] - place[:, 1]
        was_ill = ill.copy()
        for pair in np.flatnonzero((dx * dx + dy * dy < 4 * discs.radius**2) & lower):
            a, b = divmod(pair, len(place))
            apart = place[a] - place[b]
            push = min((velocity[a] - velocity[b]) @ apart, 0) / (apart @ apart) * apart
            velocity[a] -= push
            velocity[b] += push
            ill[[a, b]] |= was_ill[[b, a]]
    return np.column_stack([place, velocity, ill])
