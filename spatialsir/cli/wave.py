"""`spatialsir wave`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from spatialsir.cli import options
from spatialsir.cli.console import say, say_written
from spatialsir.errors import positive

if TYPE_CHECKING:
    from spatialsir.analysis.waves import Wave


def command(
    lambdas: Annotated[
        list[str] | None,
        Argument(metavar="[LAMBDA]...", help="Values of λ = 1/R₀. [default: 0.2 0.4 0.5 0.6 0.8]"),
    ] = None,
    spacing: Annotated[float, Option(help="The distance between nodes.")] = 0.1,
    scheme: Annotated[
        str | None, Option(help="split, semi-implicit or semi-implicit-consistent.")
    ] = None,
    dt: Annotated[float | None, Option(help="The time step.")] = None,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Measure the scaled SIR wave at several λ, beside its speed and escape fraction in theory."""
    import pandas as pd

    from spatialsir import plot
    from spatialsir.analysis.closed_forms import escape_fraction

    values = [
        positive("λ", each)
        for text in lambdas or ["0.2,0.4,0.5,0.6,0.8"]
        for each in options.numbers(text, "λ")
    ]
    folder = options.results_folder(out, "wave-theory", force, files=["waves.csv", "waves.png"])
    waves = {lam: _measured(lam, spacing, scheme, dt) for lam in values if lam < 1}
    rows: list[dict[str, Any]] = []
    for lam in values:
        measured = vars(waves[lam]) if lam in waves else {}
        rows.append(
            {
                "lambda": lam,
                "speed": measured.get("speed", math.nan),
                "uncertainty": measured.get("uncertainty", math.nan),
                "speed_in_theory": 2 * math.sqrt(max(0, 1 - lam)),
                "escape_fraction": measured.get("escape_fraction", math.nan),
                "escape_in_theory": escape_fraction(lam),
            }
        )
    say(pd.DataFrame(rows).to_string(index=False, na_rep="no wave", float_format="{:.5f}".format))
    folder.table("waves.csv", pd.DataFrame(rows), index=False)
    folder.picture("waves.png", plot.wave_theory(waves))
    folder.summary({"waves": rows})
    say_written(folder.path, folder.written)


def _measured(lam: float, spacing: float, scheme: str | None, dt: float | None) -> Wave:
    """A run long enough, on a line long enough, for the front to settle."""
    from spatialsir.analysis.waves import measure_wave
    from spatialsir.models import sir
    from spatialsir.problem.problem import Problem
    from spatialsir.solver.solve import solve
    from spatialsir.space.line import Line

    width, until = 1 / math.sqrt(1 - lam), 150 / (1 - lam)
    problem = Problem(
        sir(beta=1.0, gamma=lam, incidence="mass-action"),
        {"S": 1.0, "I": "0.01 * exp(-x**2)"},
        domain=Line(0, math.ceil(320 * width), spacing),
        diffusion={"I": 1.0},
    )
    return measure_wave(
        solve(
            problem,
            math.ceil(until / 200) * 200,
            every=math.ceil(until / 200),
            scheme=scheme,
            dt=dt,
        )
    )
