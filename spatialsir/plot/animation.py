"""Movies: a map, a line or a box of discs beside its curves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from spatialsir.analysis.totals import HEADS
from spatialsir.discrete.discs import DiscRuns, Discs
from spatialsir.errors import InputError, positive, whole
from spatialsir.io.files import PathLike
from spatialsir.plot.cartography import add_density_bar, entitle, on_scale, scale_up_to
from spatialsir.plot.charts import curves
from spatialsir.plot.film import Picture, check_movie_file, write_film
from spatialsir.plot.reading import (
    density_label,
    domain_of,
    field,
    frame_title,
    is_ratio,
    spread_frames,
)
from spatialsir.plot.regions import shade_run
from spatialsir.plot.style import COLOURS, finish, styles
from spatialsir.results.run import Curves, Run
from spatialsir.results.runs import one_of_many
from spatialsir.space.domain import Domain
from spatialsir.space.mesh import Mesh
from spatialsir.space.places import Places

Painter = Callable[[int], None]  # Changes a panel to show a frame.
_DOTS_PER_INCH = 90


def movie(
    run: Curves, path: PathLike, name: str | None = None, *, frames: int = 60, fps: float = 10
) -> Path:
    """Film a run beside its curves. It needs no screen.

    Args:
        run: a run on any domain, or discs that kept their tracks. Of runs by chance, the first is
            filmed.
        path: a GIF file, or an MP4 if ffmpeg is on the PATH.
        name: a compartment or an expression of them. By default it is the infected, or if their
            field was not kept, one that was. Discs ignore it.
        frames: the most frames to show, which are spread evenly over the run.
        fps: the frames in a second, rounded to a whole number.

    Returns:
        The path of the file.

    Example:
        >>> runs = ss.Discs().run(100, runs=1, tracks=True)
        >>> ss.plot.movie(runs, "discs.gif", frames=2).name
        'discs.gif'
    """
    check_movie_file(path)
    run = one_of_many(run)
    chosen = spread_frames(run, min(whole("`frames`", frames), len(run.t)))
    rate = max(1, round(positive("`fps`", fps)))
    figure = Figure(figsize=(11, 4.6), dpi=_DOTS_PER_INCH, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1.25, 1])
    paint = _painter(left, run, name, chosen)
    curves(run, ax=right)
    cursor = right.axvline(0, color="0.3", linewidth=1)
    title = entitle(left, "Day")  # Any text, so that the layout leaves room for it.

    def show(frame: int) -> None:
        paint(frame)
        cursor.set_xdata([run.t[frame]] * 2)
        title.set_text(frame_title(run, frame))

    write_film(_pictures(figure, [left, cursor], show, chosen), path, rate)
    return Path(path).expanduser()


def _pictures(
    figure: Figure, moving: list[Artist], show: Painter, frames: list[int]
) -> Iterator[Picture]:
    """Lay the figure out and draw it once, and then draw only what moves over a copy of it."""
    canvas = FigureCanvasAgg(figure)
    for artist in moving:
        artist.set_animated(True)  # It has its room in the layout, but is left out of the drawing.
    canvas.draw()  # type: ignore[no-untyped-call]
    still = canvas.copy_from_bbox(figure.bbox)  # type: ignore[no-untyped-call]
    for frame in frames:
        show(frame)
        canvas.restore_region(still)  # type: ignore[no-untyped-call]
        for artist in moving:
            figure.draw_artist(artist)
        yield np.asarray(canvas.buffer_rgba())  # type: ignore[no-untyped-call]


def _painter(ax: Axes, run: Curves, name: str | None, frames: list[int]) -> Painter:
    if isinstance(run, DiscRuns):
        return _discs_painter(ax, run)
    if not isinstance(run, Run) or not run.problem.domain:
        raise InputError(
            "A movie needs a run on a line or a mesh, or discs. Draw its curves instead."
        )
    largest = max(field(run, name, frame).max() for frame in frames)  # One scale serves them all.
    if isinstance(run.problem.domain, Mesh | Places):
        return _map_painter(ax, run, name, largest)
    return _profile_painter(ax, run, name, largest)


def _map_painter(ax: Axes, run: Run, name: str | None, largest: float) -> Painter:
    scale = scale_up_to(largest, is_ratio(run, name))
    image = shade_run(ax, run, field(run, name, 0), scale)
    add_density_bar(image, ax, density_label(run, name), height=0.8)
    return lambda frame: image.set_array(on_scale(field(run, name, frame), scale))


def _profile_painter(ax: Axes, run: Run, name: str | None, largest: float) -> Painter:
    (profile,) = ax.plot(domain_of(run, Domain).points, field(run, name, 0), color=COLOURS[1])
    finish(ax, "x (km)", "")
    ax.set(ylabel=density_label(run, name), ylim=(0, 1.05 * largest or 1))
    return lambda frame: profile.set_ydata(field(run, name, frame))


def _discs_painter(ax: Axes, run: DiscRuns) -> Painter:
    if run.tracks is None:
        raise InputError("These runs kept no tracks. Run the discs with tracks=True.")
    places = run.tracks[:, :, :2]
    statuses = run.tracks[:, :, 4]
    style_of = styles(HEADS)
    colours = np.array([style_of[name]["color"] for name in HEADS])
    diameter = 2 * run.discs.radius
    # Unlike the markers of `scatter`, these have their size in the box's own units.
    dots = EllipseCollection(
        diameter, diameter, 0, units="xy", offsets=places[0], offset_transform=ax.transData
    )
    ax.add_collection(dots)
    _draw_box(ax, run.discs)

    def paint(frame: int) -> None:
        dots.set_offsets(places[frame])
        dots.set_facecolor(colours[statuses[frame].astype(int)].tolist())

    return paint


def _draw_box(ax: Axes, discs: Discs) -> None:
    ax.set(aspect="equal", xlim=(0, discs.box), ylim=(0, discs.box), xticks=[], yticks=[])
    if discs.wall:
        length = discs.box * (1 - discs.gap) / 2  # Of the wall on each side of the gap.
        ax.vlines([discs.wall] * 2, [0, discs.box - length], [length, discs.box], color="black")
