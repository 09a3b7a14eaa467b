import numpy as np
import pytest

import spatialsir as ss
from spatialsir.discrete.discs import Box


def test_a_collision_conserves_momentum_and_energy():
    box = Box(ss.Discs(count=2), np.random.default_rng(0))
    box.motion[:] = before = np.array([[4.8, 5, 0.004, 0.001], [5.1, 5.04, -0.002, 0.0005]])
    box.advance(100)
    assert np.abs(box.motion[:, 2:] - before[:, 2:]).max() > 1e-3
    np.testing.assert_allclose(box.motion[:, 2:].sum(axis=0), before[:, 2:].sum(axis=0), rtol=1e-13)
    assert (box.motion[:, 2:] ** 2).sum() == pytest.approx((before[:, 2:] ** 2).sum(), rel=1e-13)
    assert box.counts() == [0, 2, 0, 0, 1]


def test_walls_hold_and_heads_are_counted():
    discs = ss.Discs(
        quarantined=0.3, gap=0, still=0.5, speed=0.025, mortality=0.2, immunity=300, illness=500
    )
    run = discs.run(3000, runs=3, every=1, tracks=True)
    x, status = run.tracks[..., 0], run.tracks[..., 4]
    assert run.tracks[..., :2].min() >= 0.05 and run.tracks[..., :2].max() <= 9.95
    assert (x[:, :60] <= 2.95).all() and (x[:, 60:] >= 3.05).all()
    assert not status[:, 60:].any() and run["dead"][-1] > 5 and run["infection"][-1] > 60
    assert (np.ptp(x, axis=0) == 0).sum() == 70
    assert (
        sum(run.replicates(name) for name in ("healthy", "infected", "cured", "dead")) == 200
    ).all()
    np.testing.assert_allclose((run.tracks[..., 2:4] ** 2).sum(axis=(1, 2)), 130 * 0.025**2)


def test_discs_cross_the_wall_at_its_gap_only():
    tracks = (
        ss.Discs(quarantined=0.5, gap=0.1, speed=0.02)
        .run(3000, runs=1, every=1, tracks=True)
        .tracks
    )
    crossing = np.diff(tracks[..., 0] < 5, axis=0)
    assert crossing.sum() > 20 and np.abs(tracks[1:, :, 1][crossing] - 5).max() < 0.5


def test_illness_and_immunity_are_timed():
    run = ss.Discs(count=1, illness=30, immunity=20).run(60, runs=1, every=1)
    assert (run["infected"].sum(), run["cured"].sum(), run["healthy"][50]) == (30, 20, 1)


def test_the_cell_list_equals_testing_all_pairs():
    discs, steps = ss.Discs(count=60, box=2, speed=0.02), 300
    tracks = discs.run(steps, runs=1, every=1, tracks=True).tracks
    collisions = 0
    for before, after in zip(tracks[:-1], tracks[1:], strict=True):  # noqa: RUF007
        place, velocity, ill = before[:, :2].copy(), before[:, 2:4].copy(), before[:, 4] == 1
        blocked = (place + velocity < 0.05) | (place + velocity > 1.95)
        place += velocity * ~blocked
        velocity[blocked] *= -1
        for a, b in np.argwhere(np.tril(((place[:, None] - place) ** 2).sum(axis=2) < 0.01, -1)):
            apart = place[a] - place[b]
            push = min((velocity[a] - velocity[b]) @ apart, 0) / (apart @ apart) * apart
            velocity[[a, b]] += [-push, push]
            ill[[a, b]] |= before[[b, a], 4] == 1
            collisions += 1
        np.testing.assert_allclose(np.column_stack([place, velocity, ill]), after, atol=1e-14)
    assert collisions > 500


def test_a_seed_gives_the_same_run_on_any_number_of_threads():
    one, three, other = (
        ss.Discs(mortality=0.3).run(3000, seed=seed, threads=threads).replicates("infected")
        for seed, threads in [(1, 1), (1, 3), (2, 1)]
    )
    assert (one == three).all() and (one != other).any()


@pytest.mark.slow
def test_each_policy_lowers_the_peak_and_both_lower_it_most():
    peaks = {}
    for name, variant in ss.read_scenario("discs-policies").variants.items():
        curves = variant.run(until=7000, runs=160, every=100).replicates("infected")
        at_peak = curves[:, curves.mean(axis=0).argmax()]
        peaks[name] = at_peak.mean() + np.array([-2, 2]) * at_peak.std() / np.sqrt(len(curves))
    assert peaks["free"].mean() == pytest.approx(150, abs=10)
    for policy in ("quarantine", "confinement"):
        assert peaks["both"][1] < peaks[policy][0] and peaks[policy][1] < peaks["free"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"count": 20_000}, "do not fit"), ({"speed": 0.2}, "jump over"), ({"still": 2}, "still")],
)
def test_impossible_discs_are_refused(options, message):
    with pytest.raises(ss.InputError, match=message):
        ss.Discs(**options)
