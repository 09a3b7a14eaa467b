"""Result files: streaming frames to one, going on from one, and opening one."""

from __future__ import annotations

import contextlib
import functools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialsir import limits
from spatialsir.errors import InputError, SolverError, warn
from spatialsir.io.files import is_taken, located
from spatialsir.io.netcdf import NetCDF, Variable, create
from spatialsir.solver import conventions
from spatialsir.solver.description import model_from, problem_from
from spatialsir.solver.method import stored_method
from spatialsir.solver.problem import Problem
from spatialsir.solver.run import Curves, Run, Stats
from spatialsir.solver.timeline import Method, legs_of
from spatialsir.space.domain import Array

if TYPE_CHECKING:
    import xarray as xr


def _variables(problem: Problem) -> tuple[dict[str, Any], dict[str, Variable]]:
    contents, fixed = conventions.fixed_part(problem)
    equations = problem._system.equations
    changing = conventions.changing_part(
        equations.rows, equations.counters, problem.domain, problem.start
    )
    return contents | {"names": equations.rows}, fixed | changing


class ResultFile:
    """The file of one call of `solve`.

    Nothing on disk changes until there is something to write.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: Problem,
        method: Method,
        times: Array,
        every: float,
        resume: bool,
        force: bool,
    ) -> None:
        self.path, self.method, self._times = located(path), method, times
        self._names = problem._system.equations.rows
        contents, self._variables = _variables(problem)
        self._contents = contents | {"solve": {**method._asdict(), "every": float(every)}}
        size = 8.0 * len(times) * len(self._names) * (problem.domain.size if problem.domain else 1)
        limits.check(
            "bytes in the result file", size, limits.RESULT_BYTES, "Save less often with `every`."
        )
        self._file: NetCDF | None = None
        if self.path.is_dir():
            raise InputError(
                f"{self.path} is a folder. Give a file, such as {self.path / 'run.nc'}."
            )
        if self.path.exists() and resume:
            self._file = self._resumable(problem)
        elif is_taken(self.path) and not force:
            raise InputError(
                f"{self.path} already exists. Choose another name, go on from it with resume=True, "
                "or replace it with force=True."
            )

    def _resumable(self, problem: Problem) -> NetCDF:
        file, stored = opened(self.path)
        self._take_step(problem, stored.get("solve", {}))
        wanted = json.loads(json.dumps(self._contents))
        differing = [
            key
            for part in ("problem", "solve")
            for key, value in wanted[part].items()
            if stored.get(part, {}).get(key) != value
        ]
        arrays = {
            key: each.values for key, each in self._variables.items() if "t" not in each.dimensions
        }
        if not differing and not (
            stored["domain"] == wanted["domain"]
            and all(
                key in file.variables and np.array_equal(file.read(key), v)
                for key, v in arrays.items()
            )
        ):
            differing = ["domain or values at the nodes"]
        if differing:
            raise InputError(
                f"Cannot resume {self.path}: it was run with a different "
                f"{' and '.join(differing)}. Give the same ones, or start a new result."
            )
        if file.frames and (last := file.read("t")[-1]) > self._times[-1] * (1 + 1e-12):
            raise InputError(
                f"{self.path} already reaches day {last:g}. Give that `until` or a later one."
            )
        return file

    def _take_step(self, problem: Problem, settings: dict[str, Any]) -> None:
        """Go on with the stored step, unless another was given: the default may have changed."""
        if settings.get("scheme") != self.method.scheme:
            return
        with understanding(self.path):
            stored = stored_method(problem, settings)
        if self.method.step_times_rate or self.method.dt == stored.dt:
            self.method = stored._replace(rtol=self.method.rtol)
            self._contents["solve"] |= self.method._asdict()

    def begin(self) -> tuple[int, Array | None]:
        """Get ready to append. Return the frame to go on from and its state, if there is one."""
        with self._writing():
            if self._file is None:
                self._file = self._create({})
            stored = self._file.read("t")[: len(self._times)]
            # A last frame between two regular ones is not part of the longer run.
            self._file.truncate(
                int(np.isclose(stored, self._times[: len(stored)], rtol=1e-12, atol=0).sum())
            )
        if (last := self._file.frames - 1) < 0:
            return 0, None
        return last, np.array(
            [self._file.read(key, last) for key in conventions.variable_names(self._names)]
        )

    def append(self, totals: Array, fields: Array) -> None:
        """Add the next frames."""
        assert self._file
        t = self._times[self._file.frames :][: totals.shape[1]]
        with self._writing():
            self._file.append(conventions.frames_of(self._names, t, totals, fields))

    def rewrite(self, totals: Array) -> None:
        """Write a whole well-mixed run, which is quicker to repeat than to resume."""
        with self._writing():
            self._create(conventions.frames_of(self._names, self._times, totals, None))

    def _create(self, frames: dict[str, Array]) -> NetCDF:
        return create(
            self.path, conventions.global_attributes(self._contents), self._variables, frames
        )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = f"Cannot write {self.path}: {error.strerror or error}."
            if self._file is None:
                raise InputError(
                    f"{cause} Choose a folder that is writable and has room."
                ) from error
            raise SolverError(
                f"{cause} The {self._file.frames} frames already saved are safe. "
                f"Make room, then resume."
            ) from error


def write_curves(path: Path, curves: Curves) -> None:
    """Write a result file that holds totals only."""
    variables = conventions.changing_part(curves.names, (), None, None)
    frames = conventions.frames_of(curves.names, curves.t, curves._totals, None)
    create(path, conventions.global_attributes({"names": curves.names}), variables, frames)


def as_dataset(run: Run) -> xr.Dataset:
    """What xarray would read from the run's result file."""
    import xarray as xr

    contents, variables = _variables(run.problem)
    fields = [run[name] for name in run.names] if run.problem.domain else None
    frames = conventions.frames_of(run.names, run.t, run._totals, fields)
    data = {
        key: (
            each.dimensions,
            frames[key] if "t" in each.dimensions else each.values,
            each.attributes,
        )
        for key, each in variables.items()
    }
    return xr.decode_cf(
        xr.Dataset(data, attrs=conventions.global_attributes(contents)), decode_timedelta=False
    )


@contextlib.contextmanager
def understanding(path: Path) -> Iterator[None]:
    """Report whatever goes wrong in making sense of a file as damage to it."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Run the simulation again.") from error


def opened(path: Path) -> tuple[NetCDF, dict[str, Any]]:
    """One of our files, of a version that we read, and its contents as JSON."""
    file = NetCDF(path)
    version = file.attributes.get("spatialsir_format")
    if not isinstance(version, int):
        raise InputError(f"{path} was not written by spatialsir. Give the run.nc of a run.")
    if version > conventions.FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this spatialsir reads up to "
            f"{conventions.FORMAT_VERSION}. Upgrade spatialsir."
        )
    with understanding(path):
        return file, dict(json.loads(file.attributes["spatialsir"]))


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a result file, or the folder that holds a run.nc. Fields are read when asked for.

    The file of a discrete model holds no problem, and gives just its totals.
    """
    path = located(path)
    return read_run(path / "run.nc" if path.is_dir() else path)


def read_run(path: Path, problem: Problem | None = None, stats: Stats | None = None) -> Any:
    """The run in a file, using the problem and the statistics if they are already at hand."""
    file, contents = opened(path)
    if "ensemble" in contents:
        raise InputError(f"{path} holds an ensemble, not a run. Open it with open_ensemble.")
    if not file.frames:
        raise InputError(f"{path} holds no frames yet. Resume the run.")
    if file.frames < file.promised_frames:
        warn(f"{path} is cut short: {file.frames} of its {file.promised_frames} frames are left.")
    with understanding(path):
        keys, t = conventions.variable_names(contents["names"]), file.read("t")
        prefix = "total_" if contents.get("domain") else ""
        totals = np.array([file.read(prefix + key) for key in keys])
        if "problem" not in contents:
            return Curves(t, tuple(contents["names"]), totals)
        problem = problem or stored_problem(file, contents)
        shapes = {file.variables[key].values.shape[1:] for key in keys}
        if problem._system.equations.rows != tuple(contents["names"]) or shapes != {
            (problem.domain.size,) if problem.domain else ()
        }:
            raise ValueError("its variables do not match its problem")
        stats = stats or _stored_stats(problem, t, contents["solve"])
    return Run(problem, t, totals, functools.partial(_read_field, file, keys), stats)


def _read_field(file: NetCDF, keys: list[str], row: int, frames: int | slice) -> Array:
    return file.read(keys[row], frames)


def stored_problem(file: NetCDF, contents: dict[str, Any]) -> Problem:
    """The problem that a file holds."""

    def lookup(table: dict[str, Any]) -> Array:
        return file.read(table["array"])

    table = dict(contents["problem"])
    model = model_from(table.pop("model"), lookup)
    return problem_from(table, model, conventions.domain_from(contents["domain"], file), lookup)


def _stored_stats(problem: Problem, t: Array, settings: dict[str, Any]) -> Stats:
    """The settings of a stored run. Its timings are not stored, and read as 0."""
    if settings["scheme"] == "adaptive":
        return Stats("adaptive", settings["dt"], settings["rtol"], 0, 0.0, 0.0, 0)
    legs = legs_of(problem, t, stored_method(problem, settings))
    return Stats(
        settings["scheme"],
        legs.longest_step or settings["dt"],
        None,
        int(legs.counts.sum()),
        0.0,
        0.0,
        0,
    )
