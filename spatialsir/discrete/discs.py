"""People as discs in a box, who pass the disease on when they collide."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialsir import limits
from spatialsir.analysis.totals import HEADS
from spatialsir.arrays import Array
from spatialsir.errors import (
    InputError,
    SolverError,
    checked_seed,
    not_negative,
    positive,
    share,
    whole,
)
from spatialsir.kernels import discs as kernel
from spatialsir.results.frames import Frames
from spatialsir.results.run import Curves
from spatialsir.threads import Check, share_out, thread_count
from spatialsir.timing.timeline import saved_times

NAMES = (*HEADS, "infection")
_PAIRS_A_DISC = 24
_DISC_STEPS_BETWEEN_PAUSES = 20_000_000


@dataclass(frozen=True, kw_only=True)
class Discs:
    """`count` discs in a square `box`, each starting at `speed` a step. One starts infected.

    illness, immunity: how many steps they last; immunity of None is for ever.
    mortality: the chance that an illness ends in death. The dead collide with walls only.
    quarantined: the share walled in with the first case, in the same share of the box.
    gap: the opening in that wall, as a share of the box's side.
    still: the share of the discs outside the wall that is held still.
    """

    count: int = 200
    box: float = 10.0
    radius: float = 0.05
    speed: float = 0.0053
    illness: int = 2000
    immunity: int | None = None
    mortality: float = 0.0
    quarantined: float = 0.0
    gap: float = 0.04
    still: float = 0.0

    def __post_init__(self) -> None:
        for key in ("count", "illness", *(["immunity"] * (self.immunity is not None))):
            object.__setattr__(self, key, whole(f"`{key}`", getattr(self, key)))
            limit = limits.DISCS if key == "count" else limits.STEPS
            limits.check(
                "discs" if key == "count" else f"steps of {key}",
                getattr(self, key),
                limit,
                "Use fewer.",
            )
        for key in ("mortality", "quarantined", "gap", "still"):
            share(f"`{key}`", getattr(self, key))
        positive("`box`", self.box)
        if not_negative("`speed`", self.speed) > positive("`radius`", self.radius) / 2:
            raise InputError(
                f"At a speed of {self.speed:g} a step, discs of radius {self.radius:g} would "
                f"jump over each other. Use a speed of at most {self.radius / 2:g}."
            )
        for count, _, width in self._rooms():
            if count > (
                room := int(width / (2.1 * self.radius)) * int(self.box / (2.1 * self.radius))
            ):
                raise InputError(
                    f"{count} discs of radius {self.radius:g} do not fit in {width:g} by "
                    f"{self.box:g}, which holds {room}. Use a smaller count or radius, or a "
                    f"larger box."
                )

    @property
    def wall(self) -> float | None:
        """Where the quarantine's wall stands, if there is one."""
        return self.quarantined * self.box if 0 < self.quarantined < 1 else None

    def run(
        self,
        steps: int,
        *,
        runs: int = 6,
        every: int = 10,
        seed: int | None = 0,
        threads: int | None = None,
        tracks: bool = False,
    ) -> DiscRuns:
        """Simulate several replicates, saving every so many steps.

        `tracks` keeps the first one's discs.
        """
        limits.check("steps", steps := whole("`steps`", steps), limits.STEPS, "Take fewer.")
        limits.check("runs", runs := whole("`runs`", runs), limits.MEMBERS, "Take fewer.")
        times = saved_times(steps, whole("`every`", every)).astype(np.int64)
        limits.check_memory(
            "results",
            len(times) * (len(NAMES) * runs + 5 * self.count * tracks),
            "Save less often with `every`.",
        )
        counts = np.empty((runs, len(NAMES), len(times)))
        kept = np.empty((len(times) * bool(tracks), self.count, 5))
        seeds = np.random.SeedSequence(checked_seed(seed)).spawn(runs)

        def replicate(index: int, _: int, check: Check) -> None:
            box = Box(self, np.random.default_rng(seeds[index]))
            for frame, step in enumerate(times.tolist()):
                box.advance(step, check)
                counts[index, :, frame] = box.counts()
                if tracks and not index:
                    kept[frame] = np.column_stack([box.motion, box.health[:, kernel.STATUS]])

        share_out(replicate, runs, thread_count(threads))
        return DiscRuns(self, times.astype(float), counts, kept if tracks else None)

    def _rooms(self) -> list[tuple[int, float, float]]:
        """For each side of the wall, its discs, its left edge and its width."""
        if self.wall is None:
            return [(self.count, 0.0, self.box)]
        inside = max(1, round(self.quarantined * self.count))
        return [(inside, 0.0, self.wall), (self.count - inside, self.wall, self.box - self.wall)]


class DiscRuns(Curves):
    """The mean of several replicates. "infection" counts the infections so far.

    tracks: if asked for, x, y, vx, vy and the status of the first replicate's discs, by [frame,
        disc].
    """

    def __init__(self, discs: Discs, t: Array, counts: Array, tracks: Array | None) -> None:
        super().__init__(Frames(t, NAMES, counts.mean(axis=0)[:, None]))
        self.discs, self.tracks, self._counts = discs, tracks, counts

    def replicates(self, name: str) -> Array:
        """One total by [replicate, frame]."""
        return np.array(self._counts[:, self._frames.row(name)])

    def band(self, name: str, coverage: float = 0.9) -> Array:
        """The lower and upper curves that hold a share of the replicates."""
        tail = (1 - share("`coverage`", coverage)) / 2
        return np.asarray(np.quantile(self.replicates(name), [tail, 1 - tail], axis=0))


def _scattered(
    discs: Discs, count: int, left: float, width: float, random: np.random.Generator
) -> Array:
    """Random places that cannot overlap: each disc lies somewhere inside its own
    cell of a lattice.
    """
    pitch = max(2.1 * discs.radius, math.sqrt(width * discs.box / (4 * count + 4)))
    columns, rows = max(1, int(width / pitch)), max(1, int(discs.box / pitch))
    cell = np.array([width / columns, discs.box / rows])
    chosen = np.column_stack(np.divmod(random.choice(columns * rows, count, replace=False), rows))
    return np.asarray(
        [left, 0]
        + chosen * cell
        + discs.radius
        + random.random((count, 2)) * (cell - 2 * discs.radius)
    )


class Box:
    """One replicate. Disc 0 is the first case."""

    def __init__(self, discs: Discs, random: np.random.Generator) -> None:
        count, rooms = discs.count, discs._rooms()
        angles = random.uniform(0, 2 * np.pi, count)
        places = np.concatenate([_scattered(discs, *room, random) for room in rooms])
        self.motion = np.column_stack(
            [places, discs.speed * np.cos(angles), discs.speed * np.sin(angles)]
        )
        self.health = np.tile(np.array([kernel.HEALTHY, 0, kernel.NEVER, 0], np.int32), (count, 1))
        self.health[0, :3] = kernel.INFECTED, 0, discs.illness
        held = slice(max(1, count - round(discs.still * rooms[-1][0])), count)
        self.health[held, kernel.HELD], self.motion[held, kernel.VX :] = 1, 0.0
        self._progress, self._last = (
            np.array([0, 0, 0, discs.illness], np.int64),
            np.zeros(1, np.int64),
        )
        skin = 3 * discs.radius
        wall = discs.wall or -discs.box, discs.gap * discs.box / 2 - discs.radius
        settings = np.array([discs.box, discs.radius, *wall, skin, discs.mortality, np.inf], float)
        side = max(1, min(int(discs.box / (2 * discs.radius + skin)), 2 * math.isqrt(count)))
        self._call = kernel.advance.bind(
            count=count,
            motion=self.motion,
            health=self.health,
            luck=random.integers(2**63, size=count),
            settings=settings,
            illness=discs.illness,
            immunity=discs.immunity or 0,
            side=side,
            heads=np.zeros((side + 2) ** 2, np.int32),
            links=np.zeros(count, np.int32),
            room=_PAIRS_A_DISC * count,
            pairs=np.zeros(2 * _PAIRS_A_DISC * count, np.int32),
            progress=self._progress,
            last=self._last,
        )

    def advance(self, step: int, check: Check = lambda: None) -> None:
        """Go on to a step."""
        while self._last[0] < step:
            check()
            self._last[0] = min(
                step, self._last[0] + 1 + _DISC_STEPS_BETWEEN_PAUSES // len(self.motion)
            )
            if not self._call():
                raise SolverError(
                    f"The discs jammed together at step {self._progress[kernel.STEP]}. Use fewer."
                )

    def counts(self) -> list[int]:
        """The healthy, infected, cured and dead, and the infections so far."""
        return [
            *np.bincount(self.health[:, kernel.STATUS], minlength=4),
            self._progress[kernel.INFECTIONS],
        ]
