"""The infected compartments, linearised about a state."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from spatialsir.errors import InputError
from spatialsir.models.expression import evaluate, linear_form
from spatialsir.solver.method import checked_problem
from spatialsir.solver.problem import Problem
from spatialsir.solver.resolution import infected_rows
from spatialsir.space.domain import Array


class Linearised(NamedTuple):
    """Matrices over the infected compartments, with any axis of nodes first.

    The Jacobian is `infections + arrivals - departures`. The first is new infections, and the
    others are every other flow, into a compartment and out of it.
    """

    infections: Array
    arrivals: Array
    departures: Array
    diffusivities: Array

    @property
    def transitions(self) -> Array:
        """The V of the next-generation matrix F·V⁻¹."""
        return np.asarray(self.departures - self.arrivals)

    @property
    def jacobian(self) -> Array:
        """F - V."""
        return np.asarray(self.infections - self.transitions)

    def reproduction(self) -> Any:
        """The spectral radius of F·V⁻¹ at each node, without diffusion."""
        if self.infections.shape[-1] == 1:
            born, lost = self.infections[..., 0, 0], self.transitions[..., 0, 0]
            return np.where(
                lost > 0, born / np.where(lost > 0, lost, 1), np.where(born > 0, np.inf, 0.0)
            )
        # A compartment that nobody leaves matters only if it infects, and then without bound.
        leak = 1e-30 * np.eye(self.infections.shape[-1])
        radius = np.abs(
            np.linalg.eigvals(self.infections @ np.linalg.inv(self.transitions + leak))
        ).max(axis=-1)
        return np.where(radius > 1e20, np.inf, radius)

    def growth(self) -> Any:
        """The largest real part of the Jacobian's eigenvalues at each node, without diffusion."""
        return np.linalg.eigvals(self.jacobian).real.max(axis=-1)


def linearised(problem: Problem, state: Array, t: float = 0.0, nodes: Any = ...) -> Linearised:
    """Each flow per infected person where it plainly has such a form, and else its derivative.

    The two agree where nobody is infected. Elsewhere the first gives the familiar βS/(γN).
    """
    model, system, rows = checked_problem(problem).model, problem._system, infected_rows(problem)
    if not rows:
        raise InputError("The model lists no compartment as infected. Give it `infected=[...]`.")
    values, slopes = system.values(t, state, nodes), system.slopes(t, state, nodes)[:, rows]
    for index, rate in enumerate(system.equations.rates):
        if form := linear_form(rate, model.infected):
            for column, compartment in enumerate(model.infected):
                slopes[index, column] = (
                    evaluate(form[compartment], values) if compartment in form else 0
                )
    effects, infects = system.stoichiometry()[rows], np.array(system.equations.infections, bool)
    if not np.isfinite(slopes[effects.any(axis=0)]).all():
        raise InputError(
            "A flow has no finite slope where nobody is infected, as I ** 0.5 has none, so the "
            "model cannot be linearised. Use a rate that is proportional to the infected there."
        )
    parts = (effects > 0) & infects, (effects > 0) & ~infects, effects < 0
    matrices = [np.einsum("cf,fj...->...cj", part, np.nan_to_num(slopes)) for part in parts]
    return Linearised(
        matrices[0], matrices[1], matrices[2], system.diffusivities(t, state, nodes)[rows].T
    )
