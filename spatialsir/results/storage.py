"""Writing a result file: streaming frames to it, and going on from those that it has."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from spatialsir import limits
from spatialsir.arrays import Array
from spatialsir.errors import InputError, SolverError
from spatialsir.io.files import FileHeldError, PathLike, check_not_held, is_taken, located
from spatialsir.io.netcdf import NetCDF, create
from spatialsir.problem.problem import Problem, setup_of
from spatialsir.problem.state import single_group
from spatialsir.remedies import option
from spatialsir.results import conventions
from spatialsir.results.frames import Frames
from spatialsir.results.opening import opened, stored_frames, stored_method, understanding
from spatialsir.results.resuming import differences
from spatialsir.results.run import Curves, frames_of
from spatialsir.timing.method import Method


class ResultFile:
    """The file of one call of `solve`. Nothing on disk changes until there is something to write.

    `method` is the one to use: a resumed run keeps its step.
    """

    def __init__(
        self,
        path: PathLike,
        problem: Problem,
        method: Method,
        times: Array,
        every: float,
        resume: bool,
        force: bool,
    ) -> None:
        setup = setup_of(problem)
        self.path = located(path)
        self.method = method
        self._problem = problem
        self._times = times
        self._header = conventions.run_header(problem)
        self._keys = conventions.series_variables(self._header.contents)
        self._stored_keys = self._keys  # A resumed file goes on in its own version's layout.
        self._file: NetCDF | None = None
        size = 8.0 * len(times) * len(self._keys) * setup.sites.size
        remedy = f"Save less often with {option('every')}."
        limits.check("bytes in the result file", size, limits.RESULT_BYTES, remedy)
        if self.path.is_dir():
            example = self.path / "run.nc"
            raise InputError(f"{self.path} is a folder. Give a file, such as {example}.")
        stored = None
        if self.path.exists() and resume:
            self._file, stored = opened(self.path)
            self.method = self._resumed_method(stored)
        elif is_taken(self.path) and not force:
            raise InputError(
                f"{self.path} already exists. Choose another name, go on from it with "
                f"{option('resume', True)}, or replace it with {option('force', True)}."
            )
        check_not_held(self.path)
        self._header.contents["solve"] = {**self.method.stored(), "every": float(every)}
        if self._file and stored:
            self._check_resumable(self._file, stored)

    def _resumed_method(self, stored: Mapping[str, object]) -> Method:
        """Go on with the stored step, unless another was given: the default may have changed."""
        if "solve" not in stored:
            return self.method
        with understanding(self.path):
            earlier = stored_method(stored)
        same_step = self.method.step_times_rate or self.method.dt == earlier.dt
        if earlier.scheme == self.method.scheme and same_step:
            return earlier._replace(rtol=self.method.rtol)
        return self.method

    def _check_resumable(self, file: NetCDF, stored: Mapping[str, object]) -> None:
        with understanding(self.path):
            differing = differences(file, stored, self._problem, self._header)
        if differing:
            raise InputError(
                f"Cannot resume {self.path}: it was run with a different "
                f"{' and '.join(differing)}. Give the same ones, or start a new result."
            )
        with understanding(self.path):
            self._stored_keys = conventions.series_variables(stored)
            last = stored_frames(file, stored, self._problem).t[-1] if file.frames else 0.0
        if last > self._times[-1] * (1 + 1e-12):
            raise InputError(
                f"{self.path} already reaches day {last:g}. "
                f"Give that day or a later one as {option('until')}."
            )

    def begin(self) -> tuple[int, Array | None]:
        """Get ready to append. Return the frame to go on from and its state, if there is one."""
        with self._writing():
            self._file = self._file or self._create({})
            stored = self._file.read("t")[: len(self._times)]
            # A last frame between two regular ones is not part of the longer run.
            regular = np.isclose(stored, self._times[: len(stored)], rtol=1e-12, atol=0)
            self._file.truncate(int(regular.sum()))
        if not self._file.frames:
            return 0, None
        last = self._file.frames - 1
        return last, self.frames().state(last)

    def append(self, totals: Array, fields: Array) -> None:
        """Add the next frames, from `totals[row, group, frame]` and `fields[..., site]`."""
        assert self._file
        t = self._times[self._file.frames :][: totals.shape[-1]]
        totals, fields = single_group(totals), single_group(fields)
        records = conventions.records(self._stored_keys, t, totals, fields)
        with self._writing():
            self._file.append(records)

    def rewrite(self, frames: Frames) -> None:
        """Write a whole run of one site at once."""
        with self._writing():
            self._create(conventions.records(self._keys, frames.t, frames.totals, None))

    def frames(self) -> Frames:
        """What the file now holds."""
        file, contents = opened(self.path)
        with understanding(self.path):
            return stored_frames(file, contents, self._problem)

    def _create(self, records: dict[str, Array]) -> NetCDF:
        return create(self.path, self._header.attributes, self._header.variables, records)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except FileHeldError:
            raise
        except OSError as error:
            cause = f"Cannot write {self.path}: {error.strerror or error}."
            if self._file is None:
                remedy = "Choose a folder that is writable and has room."
                raise InputError(f"{cause} {remedy}") from error
            safe = f"The {self._file.frames} frames already saved are safe."
            remedy = f"Make room, then go on with {option('resume', True)}."
            raise SolverError(f"{cause} {safe} {remedy}") from error


def write_curves(path: Path, curves: Curves) -> None:
    """Write a result file that holds totals only."""
    header = conventions.curves_header(curves.names)
    keys = conventions.series_variables(header.contents)
    records = conventions.records(keys, curves.t, frames_of(curves).totals, None)
    create(path, header.attributes, header.variables, records)
