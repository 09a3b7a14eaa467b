"""Discs that move, bounce and infect each other.

A cell list finds the pairs that are close, and that list of pairs serves until some disc may have
moved far enough to make a new one. Pairs are handled in the order of their indices, so the result
is the same as testing them all.
"""

from __future__ import annotations

import math

from spatialsir.kernels.stage import Floats, Indices, Ints, inlined, stage

HEALTHY, INFECTED, CURED, DEAD = range(4)
X, Y, VX, VY = range(4)  # A disc's four numbers in `motion`.
STATUS, SINCE, DUE, HELD = range(4)  # Its four in `health`.
BOX, RADIUS, WALL, OPENING, SKIN, MORTALITY, TRAVELLED = range(7)  # `settings`; no wall is at -box.
STEP, INFECTIONS, PAIRS, NEXT_DUE = range(4)  # `progress`.
NEVER = 2**31 - 1


@inlined
def _move(count: int, motion: Floats, settings: Floats) -> float:
    """Move along each axis unless a wall is in the way, which turns the disc.

    Return the top speed.
    """
    low, high, middle = settings[RADIUS], settings[BOX] - settings[RADIUS], settings[BOX] / 2
    left, right, opening = settings[WALL] - low, settings[WALL] + low, settings[OPENING]
    fastest = 0.0
    for at in range(0, 4 * count, 4):
        x, y, vx, vy = motion[at + X], motion[at + Y], motion[at + VX], motion[at + VY]
        meets_wall = (
            (max(x, x + vx) > left) & (min(x, x + vx) < right) & (abs(y - middle) >= opening)
        )
        if (x + vx < low) | (x + vx > high) | meets_wall:
            motion[at + VX] = -vx
        else:
            motion[at + X] = x = x + vx
        meets_wall = (x > left) & (x < right) & (abs(y + vy - middle) >= opening)
        if (y + vy < low) | (y + vy > high) | meets_wall:
            motion[at + VY] = -vy
        else:
            motion[at + Y] = y + vy
        fastest = max(fastest, vx * vx + vy * vy)
    return math.sqrt(fastest)


@inlined
def _list_pairs(
    count: int,
    motion: Floats,
    settings: Floats,
    side: int,
    heads: Indices,
    links: Indices,
    room: int,
    pairs: Indices,
) -> int:
    """List the pairs within reach, in order.

    Return how many, or -1 if there is no room for them.
    """
    reach, scale, stride, found = (
        2 * settings[RADIUS] + settings[SKIN],
        side / settings[BOX],
        side + 2,
        0,
    )
    for cell in range(stride * stride):
        heads[cell] = -1
    for i in range(count):
        x, y, first = motion[4 * i + X], motion[4 * i + Y], found
        cell = (int(y * scale) + 1) * stride + int(x * scale) + 1
        for near in range(9):
            j = heads[cell + (near // 3 - 1) * stride + near % 3 - 1]
            while j >= 0:
                if (motion[4 * j + X] - x) ** 2 + (motion[4 * j + Y] - y) ** 2 < reach * reach:
                    if found == room:
                        return -1
                    place = found
                    while place > first and pairs[2 * place - 1] > j:
                        pairs[2 * place + 1] = pairs[2 * place - 1]
                        place -= 1
                    pairs[2 * found], pairs[2 * place + 1] = i, j
                    found += 1
                j = links[j]
        links[i], heads[cell] = heads[cell], i
    return found


@inlined
def _collide(a: int, b: int, dx: float, dy: float, motion: Floats, health: Indices) -> None:
    """An elastic collision of equal discs that approach. One that is held acts as a wall."""
    approach = (motion[a + VX] - motion[b + VX]) * dx + (motion[a + VY] - motion[b + VY]) * dy
    if approach < 0:
        push = approach / (dx * dx + dy * dy)
        on_a = push * (1 - health[a + HELD]) * (1 + health[b + HELD])
        on_b = push * (1 - health[b + HELD]) * (1 + health[a + HELD])
        motion[a + VX] -= on_a * dx
        motion[a + VY] -= on_a * dy
        motion[b + VX] += on_b * dx
        motion[b + VY] += on_b * dy


@inlined
def _infect(source: int, target: int, illness: int, health: Indices, progress: Ints) -> None:
    step = progress[STEP]
    if (
        health[source + STATUS] == INFECTED
        and health[source + SINCE] < step
        and health[target + STATUS] == HEALTHY
    ):
        health[target + STATUS], health[target + SINCE], health[target + DUE] = (
            INFECTED,
            step,
            step + illness,
        )
        progress[INFECTIONS] += 1
        progress[NEXT_DUE] = min(progress[NEXT_DUE], step + illness)


@inlined
def _end_spells(
    count: int, health: Indices, luck: Ints, immunity: int, mortality: float, step: int
) -> int:
    """End the illnesses and immunities that are due. Return the step at which the next is."""
    following = NEVER
    for i in range(count):
        at = 4 * i
        if health[at + DUE] == step:
            # Each disc has its own generator, so its fate does not depend on the order of events.
            luck[i] = luck[i] * 6364136223846793005 + 1442695040888963407
            dies = ((luck[i] >> 32) & 0xFFFFFFFF) < mortality * 2.0**32
            status = HEALTHY if health[at + STATUS] == CURED else DEAD if dies else CURED
            health[at + STATUS] = status
            health[at + DUE] = step + immunity if status == CURED and immunity else NEVER
        following = min(following, health[at + DUE])
    return following


@stage
def advance(
    count: int,
    motion: Floats,
    health: Indices,
    luck: Ints,
    settings: Floats,
    illness: int,
    immunity: int,
    side: int,
    heads: Indices,
    links: Indices,
    room: int,
    pairs: Indices,
    progress: Ints,
    last: Ints,
) -> bool:
    """Step on to `last[0]`. Return false if the pairs outgrow their room."""
    contact = 4 * settings[RADIUS] ** 2
    while progress[STEP] < last[0]:
        progress[STEP] += 1
        settings[TRAVELLED] += 2 * _move(count, motion, settings)
        if settings[TRAVELLED] >= settings[SKIN]:
            progress[PAIRS] = _list_pairs(count, motion, settings, side, heads, links, room, pairs)
            settings[TRAVELLED] = 0.0
        if progress[PAIRS] < 0:
            return False
        if progress[NEXT_DUE] == progress[STEP]:
            progress[NEXT_DUE] = _end_spells(
                count, health, luck, immunity, settings[MORTALITY], progress[STEP]
            )
        for pair in range(progress[PAIRS]):
            a, b = 4 * pairs[2 * pair], 4 * pairs[2 * pair + 1]
            dx, dy = motion[a + X] - motion[b + X], motion[a + Y] - motion[b + Y]
            if (
                dx * dx + dy * dy < contact
                and health[a + STATUS] != DEAD
                and health[b + STATUS] != DEAD
            ):
                _collide(a, b, dx, dy, motion, health)
                _infect(a, b, illness, health, progress)
                _infect(b, a, illness, health, progress)
    return True
