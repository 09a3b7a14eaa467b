"""Movies: a map, a line or a box of discs beside its curves."""

from __future__ import annotations

import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FFMpegWriter, PillowWriter
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from spatialsir.analysis.totals import HEADS
from spatialsir.discrete.discs import DiscRuns
from spatialsir.errors import InputError, positive, whole
from spatialsir.io.files import PathLike, replacing
from spatialsir.plot.charts import curves
from spatialsir.plot.regions import log_scale, shade
from spatialsir.plot.style import COLOURS, day_label, density_label, field, finish, styles
from spatialsir.results.run import Curves, Run
from spatialsir.space.mesh import Mesh

Painter = Callable[[int], object]


def check_movie_file(path: PathLike) -> None:
    """Refuse a kind of file that cannot be written here."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".gif", ".mp4"):
        raise InputError(f"Cannot write a movie to {path}. Give a name that ends in .gif or .mp4.")
    if suffix == ".mp4" and not FFMpegWriter.isAvailable():
        raise InputError("An MP4 needs ffmpeg on the PATH. Install it, or write a .gif.")


def _density(ax: Any, run: Run, name: str | None, frames: list[int]) -> Painter:
    domain, largest = run.problem.domain, max(field(run, name, frame).max() for frame in frames)
    assert domain
    if isinstance(domain, Mesh):
        image = shade(ax, domain, field(run, name, 0), log_scale(largest))
        ax.figure.colorbar(image, ax=ax, label=density_label(run, name), shrink=0.8, extend="min")
        return lambda frame: image.set_array(np.maximum(field(run, name, frame), image.norm.vmin))
    (profile,) = ax.plot(domain.points, field(run, name, 0), color=COLOURS[1])
    finish(ax, "x (km)", "").set(ylabel=density_label(run, name), ylim=(0, 1.05 * largest or 1))
    return lambda frame: profile.set_ydata(field(run, name, frame))


def _box(ax: Any, run: DiscRuns) -> Painter:
    discs, tracks = run.discs, run.tracks
    if tracks is None:
        raise InputError("These runs kept no tracks. Run the discs with tracks=True.")
    colours = np.array([styles(HEADS)[name]["color"] for name in HEADS])
    width = 2 * discs.radius
    dots = EllipseCollection(
        width, width, 0, units="xy", offsets=tracks[0, :, :2], offset_transform=ax.transData
    )
    ax.add_collection(dots)
    ax.set(aspect="equal", xlim=(0, discs.box), ylim=(0, discs.box), xticks=[], yticks=[])
    if discs.wall:
        length = discs.box * (1 - discs.gap) / 2
        ax.vlines([discs.wall] * 2, [0, discs.box - length], [length, discs.box], color="black")
    return lambda frame: dots.set(
        offsets=tracks[frame, :, :2], facecolor=colours[tracks[frame, :, 4].astype(int)].tolist()
    )


def movie(
    run: Curves, path: PathLike, name: str | None = None, *, frames: int = 60, fps: float = 10
) -> Path:
    """Write a GIF, or with ffmpeg an MP4, of at most so many frames. It needs no screen."""
    check_movie_file(path)
    chosen = np.unique(
        np.linspace(0, len(run.t) - 1, min(whole("`frames`", frames), len(run.t)))
        .round()
        .astype(int)
    ).tolist()
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1.25, 1])
    if isinstance(run, DiscRuns):
        paint = _box(left, run)
    elif isinstance(run, Run) and run.problem.domain:
        paint = _density(left, run, name, chosen)
    else:
        raise InputError(
            "A movie needs a run on a line or a mesh, or discs. Draw its curves instead."
        )
    now, title = curves(run, ax=right).axvline(0, color="0.3", linewidth=1), left.set_title("Day")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # Or the panels would shift from frame to frame.
    rate = max(1, round(positive("`fps`", fps)))
    writer = PillowWriter(rate) if Path(path).suffix.lower() == ".gif" else FFMpegWriter(rate)
    try:
        with replacing(path) as draft, writer.saving(figure, draft, dpi=90):
            for frame in chosen:
                paint(frame)
                now.set_xdata([run.t[frame]] * 2)
                title.set_text(
                    day_label(run, frame) if isinstance(run, Run) else f"Step {run.t[frame]:.0f}"
                )
                writer.grab_frame()
    except subprocess.CalledProcessError as error:
        raise InputError(
            f"ffmpeg could not write {path}: {error.stderr}. Write a .gif instead."
        ) from error
    return Path(path).expanduser()
