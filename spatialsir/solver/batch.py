"""Many members of one problem, each with its own values of some parameters.

Well-mixed members go eight to a vector. On a domain the nodes fill the vectors, and each thread
takes members in turn through one stepper, which keeps its factors while the coefficients stay the
same. How members are grouped never depends on the number of threads, and so no result does.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spatialsir import limits
from spatialsir.errors import InputError, SolverError
from spatialsir.kernels.lanes import WIDTH
from spatialsir.solver import mixed
from spatialsir.solver.initial import InitialState
from spatialsir.solver.layout import layout_for
from spatialsir.solver.method import with_step
from spatialsir.solver.problem import Problem
from spatialsir.solver.schemes import SCHEMES
from spatialsir.solver.stepper import Stepper
from spatialsir.solver.stops import differ_in_timing
from spatialsir.solver.timeline import Method, legs_of, step_follows_time
from spatialsir.space.domain import Array
from spatialsir.threads import Check, share_out, thread_count

MIXED_MEMBERS_A_TASK = 64 * WIDTH


class Results(NamedTuple):
    """`totals[row, member, frame]`, with districts last on request. A failed member is all NaN."""

    totals: Array
    errors: dict[int, str]


class Batch:
    """Solves members that differ in constant parameters, as often as it is asked to."""

    def __init__(self, problem: Problem, method: Method, threads: int | None = None) -> None:
        self.problem, self.method = problem, method
        self._threads = thread_count(threads)
        self._steppers: dict[int, Stepper] = {}

    def run(
        self,
        values: Mapping[str, Array],
        members: int,
        times: Array,
        states: Array | None = None,
        by_district: bool = False,
    ) -> Results:
        """Solve from `times[0]`. Any `states[member, row, node]` are started from, and moved on."""
        results = self.unfilled(members, times, by_district)
        (self._on_domain if self.problem.domain else self._well_mixed)(
            values, times, states, results
        )
        for member in results.errors:
            results.totals[:, member] = np.nan
        return results

    def unfilled(self, members: int, times: Array, by_district: bool = False) -> Results:
        """Room for the results, unless they would not fit in memory."""
        shape = [len(self.problem._system.equations.rows), members, len(times)]
        if by_district and self.problem.domain:
            shape.append(len(self.problem.domain.districts))
        limits.check_memory("results", math.prod(shape), "Save less often with `every`.")
        return Results(np.empty(shape), {})

    def member(self, values: Mapping[str, Array], index: int) -> Problem:
        """One member's own problem."""
        return self.problem.with_parameters(**{k: float(v[index]) for k, v in values.items()})

    def _well_mixed(
        self, values: Mapping[str, Array], times: Array, states: Array | None, results: Results
    ) -> None:
        members = results.totals.shape[1]

        # Members cannot share steps if each has its own, or its own days on which a rate switches.
        fixed = self.method.scheme == "rk4"
        own_step = fixed and (not self.method.dt or step_follows_time(self.problem, self.method))
        alone = own_step or differ_in_timing(
            self.problem._system.with_constants(values), values, times[-1]
        )
        size = 1 if alone else MIXED_MEMBERS_A_TASK

        def task(index: int, _: int, check: Check) -> None:
            parts = [range(index * size, min((index + 1) * size, members))]
            for part in parts:
                try:
                    self._integrate(values, times, states, results.totals, part, check)
                except (InputError, SolverError) as error:
                    # Members share steps, so those of a failed group are tried again in smaller
                    # ones.
                    smaller = WIDTH if len(part) > WIDTH else 1
                    if len(part) > 1:
                        parts += [part[i : i + smaller] for i in range(0, len(part), smaller)]
                    else:
                        results.errors[part.start] = str(error)

        share_out(task, -(-members // size), self._threads)
        if states is not None:
            states[:, :, 0] = results.totals[:, :, -1].T

    def _integrate(
        self,
        values: Mapping[str, Array],
        times: Array,
        states: Array | None,
        out: Array,
        part: range,
        check: Check,
    ) -> None:
        own = part.start if len(part) == 1 else slice(part.start, part.stop)
        system = self.problem._system.with_constants({k: v[own] for k, v in values.items()})
        system.check_signs()
        legs = None
        if self.method.scheme == "rk4":  # Members that share steps have the same legs.
            problem = self.member(values, part.start)
            legs = legs_of(problem, times, with_step(self.method, problem, times[-1]))
        if states is None:
            system.check_start(state := InitialState(self.problem, system, len(part)).values)
        else:
            state = states[part.start : part.stop, :, 0].T
        mixed.integrate(system, state, times, self.method, out, part.start, lambda _: check(), legs)

    def _on_domain(
        self, values: Mapping[str, Array], times: Array, states: Array | None, results: Results
    ) -> None:
        assert self.problem.domain
        scheme = SCHEMES[self.method.scheme]
        layout = layout_for(self.problem.domain, scheme.repairs_mesh, quiet=True)

        def task(index: int, worker: int, check: Check) -> None:
            if worker not in self._steppers:
                self._steppers[worker] = Stepper(self.problem, scheme, layout)
            stepper = self._steppers[worker]
            try:
                problem = self.member(values, index)
                stepper.load(problem, None if states is None else states[index])
                self._advance(stepper, problem, times, results.totals[:, index], check)
            except (InputError, SolverError) as error:
                results.errors[index] = str(error)
            if states is not None:
                states[index] = stepper.state()

        share_out(task, results.totals.shape[1], self._threads)

    def _advance(
        self, stepper: Stepper, problem: Problem, times: Array, out: Array, check: Check
    ) -> None:
        domain, by_district = problem.domain, out.ndim == 3
        assert domain
        legs = legs_of(problem, times, with_step(self.method, problem, times[-1]))
        totals = np.empty((len(out), 1 if by_district else len(times)))
        fields = np.empty((len(out), 1, domain.size)) if by_district else None
        done = 0

        def paused(_: float, held: int) -> int:
            nonlocal done
            check()
            taken = (
                totals if fields is None else domain.integrate(fields[:, :held], by_district=True)
            )
            out[:, done : done + held] = taken[:, :held]
            done += held
            return 0

        stepper.advance(legs, totals, fields, paused)
