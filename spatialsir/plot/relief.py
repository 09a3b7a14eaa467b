"""Three-dimensional views, through PyVista."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from spatialsir.errors import InputError, optional_module
from spatialsir.io.files import PathLike, replacing
from spatialsir.models.calendar import When
from spatialsir.plot.lines import thinned
from spatialsir.plot.style import day_label, density_label, domain_of, field
from spatialsir.results.run import Run, frames_of
from spatialsir.space.domain import Domain
from spatialsir.space.mesh import Mesh

_BAR = {
    "vertical": True,
    "position_x": 0.86,
    "position_y": 0.3,
    "title_font_size": 16,
    "label_font_size": 14,
    "fmt": "%.4g",
}


def view(
    run: Run, name: str | None = None, *, day: When | None = None, out: PathLike | None = None
) -> None:
    """Show the infected as relief with a slider for time, or for a line its space-time surface.

    It opens at `day`, by default when the density is highest. With `out`, it writes a PNG instead
    and needs no screen.
    """
    domain_of(run, Domain)
    if out is not None and Path(out).suffix.lower() != ".png":
        raise InputError(f"Cannot save the view as {out}. Give a name that ends in .png.")
    pyvista = optional_module("pyvista", "view", "A 3D view")
    if (
        out is None
        and sys.platform == "linux"
        and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
    ):
        raise InputError(
            "There is no display to open a window on. Save the view instead, as --out view.png."
        )
    with pyvista.vtk_verbosity("error"):  # Or it complains of a screen that it does not need.
        _show(pyvista, run, name, day, out)


def _show(pyvista: Any, run: Run, name: str | None, day: When | None, out: PathLike | None) -> None:
    plotter = pyvista.Plotter(off_screen=out is not None, window_size=[1200, 800])
    try:
        if isinstance(run.problem.domain, Mesh):
            _relief(pyvista, plotter, run, name, day)
        else:
            _surface(pyvista, plotter, run, name)
        if out is None:
            plotter.show()
            return
        with replacing(out) as draft:
            plotter.screenshot(draft)
    finally:
        plotter.close()


def _relief(pyvista: Any, plotter: Any, run: Run, name: str | None, day: When | None) -> None:
    mesh, label = domain_of(run, Mesh), density_label(run, name)
    highest = [field(run, name, frame).max() for frame in range(len(run.t))]
    top, span = max(highest) or 1.0, np.ptp(mesh.points, axis=0).max()
    flat = np.column_stack([mesh.points - mesh.points.mean(axis=0), np.zeros(mesh.size)])
    land = pyvista.PolyData.from_regular_faces(flat, mesh.triangles)

    def show(when: float) -> None:
        frame = frames_of(run).frame_at(when)
        land[label] = np.maximum(field(run, name, frame), top / 1e4)
        land.points[:, 2] = (
            0.25 * span * np.sqrt(land[label] / top)
        )  # The root keeps villages visible.
        plotter.add_text(day_label(run, frame), name="day", font_size=12)

    first = float(run.t[int(np.argmax(highest)) if day is None else frames_of(run).frame_at(day)])
    show(first)
    plotter.add_mesh(
        land,
        scalars=label,
        cmap="magma_r",
        log_scale=True,
        clim=(top / 1e4, top),
        scalar_bar_args=_BAR,
    )
    plotter.add_slider_widget(
        show,
        (run.t[0], run.t[-1]),
        value=first,
        title="day",
        pointa=(0.2, 0.1),
        pointb=(0.8, 0.1),
        interaction_event="always",
        style="modern",
        fmt="%.0f",
    )
    plotter.camera_position = [
        (0.08 * span, -1.5 * span, 1.15 * span),
        (0.08 * span, 0, 0),
        (0, 0, 1),
    ]


def _surface(pyvista: Any, plotter: Any, run: Run, name: str | None) -> None:
    x, t, values = thinned(run, name, 600)
    across, along = np.meshgrid(np.linspace(0, 1, len(x)), (t - t[0]) / (np.ptp(t) or 1))
    top, label = values.max() or 1.0, density_label(run, name)
    surface = pyvista.StructuredGrid(across, along, 0.3 * values / top)
    surface[label] = values.ravel(order="F")
    plotter.add_mesh(surface, scalars=label, cmap="magma_r", scalar_bar_args=_BAR)
    ranges = [x[0], x[-1], t[0], t[-1], 0, top]
    plotter.show_bounds(
        axes_ranges=ranges,
        xtitle="x (km)",
        ytitle="day",
        ztitle=" ",
        show_zlabels=False,
        n_zlabels=2,
        location="outer",
        fmt="%.0f",
        font_size=12,
    )
    plotter.camera_position = [(1.3, -1.5, 1.6), (0.6, 0.5, 0), (0, 0, 1)]
