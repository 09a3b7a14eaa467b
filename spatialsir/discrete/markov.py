"""A Markov chain whose matrix can change with the step or with the state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spatialsir import limits
from spatialsir.arrays import Array
from spatialsir.errors import InputError, finite, listed, not_negative, one_of, shown, whole
from spatialsir.models.expression import evaluate
from spatialsir.models.parser import parse_using
from spatialsir.results.frames import Frames
from spatialsir.results.run import Curves


@dataclass(frozen=True)
class Rule:
    """Use the named `matrix` from step `start` until before step `end`, while `when` holds.

    `when` is an expression of states, groups and the step `t`, such as "IC + IA > 0.2".
    """

    matrix: str
    _: KW_ONLY
    start: int = 0
    end: int | None = None
    when: str | None = None


class Origin(NamedTuple):
    """An initial state, and the length of the misfit that it leaves."""

    state: dict[str, float]
    residual: float


class MarkovChain:
    """ψ(n + 1) = M·ψ(n) over named states, so a column of M holds the chances of leaving one state.

    matrices: by name, each as rows, or as {from: {to: chance}}. The first is used unless a rule
        applies; of the rules that do, the last wins.
    groups: names for sums of states.
    """

    def __init__(
        self,
        states: Sequence[str],
        matrices: Mapping[str, Any] | ArrayLike,
        *,
        rules: Sequence[Rule] = (),
        groups: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.states, self.groups = (
            tuple(states),
            {key: tuple(each) for key, each in (groups or {}).items()},
        )
        self._names = (*self.groups, *self.states)
        if (
            not self.states
            or len({"t", *self._names}) <= len(self._names)
            or not all(isinstance(n, str) for n in self._names)
        ):
            raise InputError(
                f"The states and groups are {listed(self._names)}. "
                f"Give each its own name, other than t."
            )
        limits.check("states", len(self.states), 10 * limits.COMPARTMENTS, "Merge some.")
        named = matrices if isinstance(matrices, Mapping) else {"matrix": matrices}
        self.matrices = {name: self._checked_matrix(name, matrix) for name, matrix in named.items()}
        one_of("matrix", next(iter(self.matrices), None), self.matrices)
        sums = [
            self._vector(dict.fromkeys(members, 1.0), f"the group {key}")
            for key, members in self.groups.items()
        ]
        self._totals = np.vstack([*sums, np.eye(len(self.states))])
        self.rules = tuple(rules) if isinstance(rules, Sequence) else (rules,)
        self._conditions = [self._checked_rule(rule) for rule in self.rules]

    def run(self, initial: Mapping[str, float], steps: int) -> Curves:
        """The groups and the states at every step. States left out of `initial` start at 0."""
        history, _ = self._follow(self._vector(initial, "the initial state"), steps)
        return Curves(
            Frames(
                np.arange(len(history), dtype=float),
                self._names,
                (self._totals @ history.T)[:, None],
            )
        )

    def origin(
        self,
        target: Mapping[str, float],
        steps: int,
        *,
        among: Sequence[str] | None = None,
        normalised: bool = False,
    ) -> Origin:
        """The non-negative initial state that best gives `target`, states or groups, after `steps`.

        Only the states `among` may be occupied at first. If `normalised`, they sum to 1. Where
        rules depend on the state the problem is not linear, and this is the best of a local search.
        """
        rows = self._totals[
            [self._names.index(one_of("state or group", key, self._names)) for key in target]
        ]
        wanted = np.array([finite(f"The target for {key}", value) for key, value in target.items()])
        free = self._vector(dict.fromkeys(among or self.states, 1.0), "`among`") > 0
        if not len(wanted):
            raise InputError(f"The target is empty. Give values for some of {listed(self._names)}.")
        state, found = free / free.sum(), []
        for _ in range(20 if any(self._conditions) else 1):
            effect = rows
            for matrix in reversed(self._follow(state, steps)[1]):
                effect = effect @ matrix
            state = np.zeros(len(self.states))
            state[free] = _least_squares(effect[:, free], wanted, normalised)
            misfit = np.linalg.norm(rows @ self._follow(state, steps)[0][-1] - wanted)
            found.append(Origin(dict(zip(self.states, state.tolist(), strict=True)), float(misfit)))
        return min(found, key=lambda each: each.residual)

    def _follow(self, state: Array, steps: int) -> tuple[Array, list[Array]]:
        limits.check("steps", steps := whole("`steps`", steps), limits.FRAMES, "Take fewer.")
        limits.check_memory("states", 2 * steps * len(self._names), "Take fewer steps.")
        history, used = np.tile(state, (steps + 1, 1)), []
        for step in range(steps):
            used.append(self._matrix_at(step, history[step]))
            history[step + 1] = used[-1] @ history[step]
        return history, used

    def _matrix_at(self, step: int, state: Array) -> Array:
        for rule, condition in zip(self.rules[::-1], self._conditions[::-1], strict=True):
            if rule.start <= step and (rule.end is None or step < rule.end):
                values = (
                    dict(zip(self._names, self._totals @ state, strict=True), t=step)
                    if condition
                    else {}
                )
                if condition is None or evaluate(condition, values):
                    return self.matrices[rule.matrix]
        return next(iter(self.matrices.values()))

    def _vector(self, amounts: Mapping[str, float], where: str) -> Array:
        if not isinstance(amounts, Mapping):
            raise InputError(
                f"Found {shown(amounts)} for {where}. Give a mapping from state to number."
            )
        vector = np.zeros(len(self.states))
        for state, amount in amounts.items():
            index = self.states.index(one_of("state", state, self.states, where))
            vector[index] = not_negative(f"In {where}, {state}", amount)
        return vector

    def _checked_rule(self, rule: Rule) -> Any:
        if not isinstance(rule, Rule) or not isinstance(rule.when, str | None):
            raise InputError(
                f"{shown(rule)} is not a rule. Give Rule(matrix, when='an expression')."
            )
        one_of("matrix", rule.matrix, self.matrices, "a rule")
        start = whole("A rule's start", rule.start, 0)
        if rule.end is not None:
            whole("A rule's end", rule.end, start + 1)
        return parse_using(rule.when, [*self._names, "t"], "a rule") if rule.when else None

    def _checked_matrix(self, name: str, given: Any) -> Array:
        size = len(self.states)
        if not isinstance(given, Mapping):
            given = given.to_dict() if hasattr(given, "to_dict") else np.array(given, object)
        if isinstance(given, Mapping):
            columns = {
                one_of("state", key, self.states, f"the matrix {name!r}"): each
                for key, each in given.items()
            }
        elif given.shape == (size, size):
            columns = {
                source: {to: row[j] for to, row in zip(self.states, given, strict=True)}
                for j, source in enumerate(self.states)
            }
        else:
            raise InputError(
                f"The matrix {name!r} is not {size} by {size}. "
                f"Give a row and a column for each state."
            )
        matrix = np.array(
            [
                self._vector(
                    columns.get(s, {}),
                    f"the probabilities in the column {s} of the matrix {name!r}",
                )
                for s in self.states
            ]
        ).T
        for state, total in zip(self.states, matrix.sum(axis=0), strict=True):
            if abs(total - 1) > 1e-9:
                hint = (
                    " Its rows do: transpose it."
                    if np.allclose(matrix.sum(axis=1), 1)
                    else " Correct it."
                )
                raise InputError(
                    f"The column {state} of the matrix {name!r} sums to {total:.10g}, but must "
                    f"sum to 1.{hint}"
                )
        return matrix


def _least_squares(effect: Array, wanted: Array, normalised: bool) -> Array:
    from scipy.optimize import nnls

    if not normalised:
        return np.asarray(nnls(effect, wanted)[0])
    # With a sum of 1 the misfit is (A - b1ᵀ)x, whose best direction a soft sum finds exactly.
    direction = nnls(
        np.vstack([effect - wanted[:, None], np.ones(effect.shape[1])]), np.append(0 * wanted, 1)
    )[0]
    return np.asarray(direction / direction.sum())
