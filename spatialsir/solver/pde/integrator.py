"""The integrator for a grid. The nodes fill the vectors, so it takes one member at a time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from spatialsir.arrays import Array
from spatialsir.errors import warn
from spatialsir.problem.setup import Setup
from spatialsir.solver.pde.coarseness import may_get_crowded, warn_if_coarse
from spatialsir.solver.pde.layout import doubt_about_angles, layout_for
from spatialsir.solver.pde.schemes import SCHEMES
from spatialsir.solver.pde.stepper import Stepper
from spatialsir.solver.protocol import Effort, Members, Output
from spatialsir.timing.breakpoints import warn_of_missed_switches
from spatialsir.timing.method import Method
from spatialsir.timing.steps import with_step
from spatialsir.timing.timeline import legs_of


class ReactionDiffusion:
    """Fixed steps with implicit diffusion. Factors last until the coefficients change."""

    schemes: ClassVar[Mapping[str, float | None]] = {
        name: scheme.step_times_rate for name, scheme in SCHEMES.items()
    }
    serves: ClassVar[str] = "a problem on a domain"
    streams: ClassVar[bool] = True

    def __init__(self, method: Method) -> None:
        self._method = method
        self._scheme = SCHEMES[method.scheme]
        self._stepper: Stepper | None = None
        self._found_coarse = False

    def warn(self, setup: Setup, until: float) -> None:
        """Warn of a doubtful mesh, of switches that steps cannot follow, and of a coarse grid."""
        grid = setup.sites.as_grid("Diffusion")
        for doubt in [*grid.doubts(), *doubt_about_angles(grid, self._scheme.repairs_mesh)]:
            warn(doubt)
        if self._method.step_times_rate:
            warn_of_missed_switches(setup.system)
        self._found_coarse = warn_if_coarse(setup, until)

    def review(self, setup: Setup, until: float) -> None:
        """Warn if the grid has become too coarse for the people who are now on it."""
        if self._stepper and not self._found_coarse and may_get_crowded(setup):
            warn_if_coarse(setup, until, self._stepper.state())

    def together(self, members: Members, until: float) -> int:
        """One."""
        return 1

    def advance(self, members: Members, times: Array, output: Output) -> Effort:
        """The steps that it reports are those of the whole run, even if it was resumed."""
        setup = members.member(0)
        method = with_step(self._method, setup, times[-1])
        legs = whole = legs_of(setup, times, method)
        if members.resumed_at is not None:
            legs = legs_of(setup, times[members.resumed_at :], method)
            legs.saves[0] = 0
        legs = members.legs or legs
        if self._stepper is None:
            layout = layout_for(setup.sites.as_grid("Diffusion"), self._scheme.repairs_mesh)
            self._stepper = Stepper(setup, self._scheme, layout)
        self._stepper.load(setup, None if members.states is None else members.states[0])
        self._stepper.advance(legs, output)
        if members.states is not None:
            members.states[0] = self._stepper.state()
        return Effort(whole.steps, whole.longest_step, legs)
