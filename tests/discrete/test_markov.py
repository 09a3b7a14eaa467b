import numpy as np
import pytest
from support import printed

import spatialsir as ss


@pytest.mark.parametrize(
    ("case", "peak", "step", "name", "final"),
    [
        (1, "0.484058", 235, "cured", "0.978899"),
        (2, "0.445469", 215, "dead", "0.176296"),
        (3, "0.448498", 222, "dead", "0.339637"),
        (4, "0.427195", 170, "dead", "0.493037"),
        (5, "0.427195", 170, "dead", "0.362660"),
    ],
)
def test_the_five_cases(case, peak, step, name, final):
    run = ss.read_scenario(f"markov-{case}").run()
    assert (*ss.Indicators(run).peak(), run[name][-1]) == (printed(peak), step, printed(final))
    np.testing.assert_allclose(
        run.changes()[["healthy", "infected", "cured", "dead"]].sum(axis=1), 0, atol=1e-14
    )
    if case == 4:
        assert list(np.flatnonzero(run["IC"] + run["IA"] > 0.2)[[0, -1]]) == [91, 428]


def test_the_inverse_problem():
    chain, free = ss.read_scenario("markov-1").model, ["SL", "IL", "Cu"]
    exact = chain.origin({"healthy": 0.12, "infected": 0.38, "cured": 0.5}, 300, among=free)
    assert [exact.state[key] for key in free] == [*map(printed, ["0.66037", "0.17665", "0.16298"])]
    target = {"healthy": 0.02, "infected": 0.38, "cured": 0.6}
    loose, summed = (
        chain.origin(target, 400, among=free, normalised=flag) for flag in (False, True)
    )
    assert [*(loose.state[key] for key in free), loose.residual] == [
        *map(printed, ["0.53734", "0.48780", "0.00000", "0.03955"])
    ]
    assert sum(summed.state.values()) == pytest.approx(1, abs=1e-14)
    ends = [
        chain.run({"SL": p, "IL": 1 - p}, 400).to_dataframe().iloc[-1][list(target)]
        for p in np.linspace(0, 1, 41)
    ]
    assert (
        loose.residual
        < summed.residual
        <= np.linalg.norm(np.array(ends) - list(target.values()), axis=1).min()
    )


def test_rules_by_step_and_by_state():
    matrices = {"stay": np.eye(2), "halve": [[0.5, 0], [0.5, 1]]}
    chain = ss.MarkovChain(
        ["a", "b c"], matrices, rules=[ss.Rule("halve", start=2), ss.Rule("stay", when="a < 0.3")]
    )
    assert list(chain.run({"a": 1}, 6)["a"]) == [1, 1, 1, 0.5, 0.25, 0.25, 0.25]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.9, 0], [0.2, 1]], "column a .* sums to 1.1"),
        ([[1.1, 0], [-0.1, 1]], "b is -0.1"),
        ([[0.9, 0.1], [0, 1]], "transpose"),
        ([[1]], "2 by 2"),
    ],
)
def test_a_bad_matrix_is_named(matrix, message):
    with pytest.raises(ss.InputError, match=message):
        ss.MarkovChain(["a", "b"], matrix)
