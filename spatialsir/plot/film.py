"""Writing pictures, one after another, to a GIF or an MP4 file."""

from __future__ import annotations

import contextlib
import itertools
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
from matplotlib.animation import FFMpegWriter
from numpy.typing import NDArray
from PIL import Image

from spatialsir.errors import InputError
from spatialsir.io.files import PathLike, replacing
from spatialsir.plot.palette import packed, palette_of

# By [row, column, channel], with red, green, blue and alpha. The next picture may overwrite it.
Picture: TypeAlias = NDArray[np.uint8]


def check_movie_file(path: PathLike) -> None:
    """Refuse a kind of file that cannot be written here."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".gif", ".mp4"):
        raise InputError(f"Cannot write a movie to {path}. Give a name that ends in .gif or .mp4.")
    if suffix == ".mp4" and not FFMpegWriter.isAvailable():
        raise InputError("An MP4 needs ffmpeg on the PATH. Install it, or write a .gif.")


def write_film(pictures: Iterator[Picture], path: PathLike, rate: int) -> None:
    """Write pictures of one size, to be shown `rate` in a second."""
    try:
        with replacing(path) as draft:
            write = _write_gif if Path(path).suffix.lower() == ".gif" else _write_mp4
            write(pictures, draft, rate)
    except subprocess.CalledProcessError as error:
        raise InputError(
            f"ffmpeg could not write {path}: {error.stderr}. Write a .gif instead."
        ) from error


def _write_gif(pictures: Iterator[Picture], path: Path, rate: int) -> None:
    """One palette serves all the frames: it is chosen once, and what stands still stays alike."""
    frames = [packed(picture) for picture in pictures]
    palette = palette_of(frames)
    images = [Image.fromarray(palette.entry_of[frame]) for frame in frames]
    for image in images:
        image.putpalette(palette.colours.tobytes())
    first, *rest = images
    first.save(path, "GIF", save_all=True, append_images=rest, duration=1000 // rate, loop=0)


def _write_mp4(pictures: Iterator[Picture], path: Path, rate: int) -> None:
    first = next(pictures)
    height, width, _ = first.shape
    source = f"-f rawvideo -pix_fmt rgba -s {width}x{height} -framerate {rate} -i pipe:"
    # Players expect yuv420p, which needs an even width and height.
    target = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white -vcodec h264 -pix_fmt yuv420p"
    options = f"-loglevel error {source} {target} -y".split()
    command = [FFMpegWriter.bin_path(), *options, str(path)]
    with tempfile.TemporaryFile("w+", errors="replace") as complaints:
        ffmpeg = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=complaints)
        # If it stops reading, its status and its complaints say why.
        with contextlib.suppress(BrokenPipeError), ffmpeg:
            assert ffmpeg.stdin
            for picture in itertools.chain([first], pictures):
                ffmpeg.stdin.write(picture.tobytes())
        if status := ffmpeg.wait():
            complaints.seek(0)
            raise subprocess.CalledProcessError(status, command, stderr=complaints.read().strip())
