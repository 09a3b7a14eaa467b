"""Writing a figure that is not wanted afterwards to a PNG file, and to any other kind."""

from __future__ import annotations

from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from spatialsir.plot.style import Panels, literal

_DOTS_PER_INCH = 120
_DOTS_IN_PRINT = 300  # Of the shading, which is the one part that is not lines or text.
_COMPRESSION = 3  # Of zlib's nine levels. The usual 6 takes twice as long, to save 3% of a map.


def save_and_close(axes: Panels, path: Path, title: str | None = None) -> None:
    """Save the figure that some axes are on, under a title."""
    figure = np.asarray(axes, dtype=object).flat[0].figure
    plt.close(figure)  # First, so that no window follows the change of size.
    if title:
        figure.suptitle(literal(title), fontsize=11, wrap=True)
    figure.set_dpi(_DOTS_PER_INCH)
    # `savefig` would draw everything twice, the first time only to lay it out.
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba()))  # type: ignore[no-untyped-call]
    if figure.get_facecolor()[3] == 1:
        picture = picture.convert("RGB")  # An opaque picture is written sooner without alpha.
    dpi = (_DOTS_PER_INCH, _DOTS_PER_INCH)
    picture.save(path, "PNG", dpi=dpi, compress_level=_COMPRESSION)


def save_as(axes: Panels, path: Path, kind: str) -> None:
    """Save the figure that some axes are on as "pdf" or "svg", with text that can be edited."""
    figure = np.asarray(axes, dtype=object).flat[0].figure
    undated = {"CreationDate" if kind == "pdf" else "Date": None}
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}):
        figure.savefig(path, format=kind, dpi=_DOTS_IN_PRINT, metadata=undated)
