import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import spatialsir as ss
from spatialsir.inference.likelihood import best_dispersion

NEW = "new(infection)"
PROBLEM = ss.Problem(ss.models.sir(0.3, 0.1), {"S": 20_000, "I": 20})
MEAN = ss.solve(PROBLEM, 80, every=2).changes()["infection"]
RATES = {"beta": (0, 2), "gamma": (0, 2)}


def test_the_goodness_of_a_right_model():
    observed = pd.Series(np.random.default_rng(0).poisson(MEAN), MEAN.index)
    result = ss.fit(PROBLEM, {NEW: observed}, RATES, likelihood="poisson")
    table = result.residuals
    pearson = table.residual / np.sqrt(table.fitted)
    assert result.goodness.chi_square == pytest.approx((pearson**2).sum() / 38)
    assert result.goodness.explained == pytest.approx(1 - result.sse / (39 * observed.var()))
    assert result.goodness.autocorrelation == pytest.approx(pearson.autocorr(), abs=0.05)


@pytest.mark.parametrize("likelihood", ["least-squares", "poisson", "negative-binomial"])
def test_a_local_minimum_is_reported_and_more_starts_leave_it(likelihood):
    beta = ss.models.seasonal(0.3, 0.1, period="period")
    model = ss.models.sirs(beta, 0.1, waning=0.02, parameters={"period": 100})
    problem = ss.Problem(model, {"S": 1e5, "I": 100})
    mean = ss.solve(problem, 700, every=7).changes()["infection"]
    observed = {
        NEW: mean
        + np.random.default_rng(0).normal(0, 1, 100) * (30 if "least" in likelihood else mean**0.5)
    }
    start, options = problem.with_parameters(period=135), {"likelihood": likelihood}
    with pytest.warns(ss.SpatialsirWarning, match="too narrow.*starts=16"):
        assert ss.fit(start, observed, {"period": (60, 200)}, **options).goodness.explained < 0.9
    found = ss.fit(start, observed, {"period": (60, 200)}, starts=16, **options)
    assert found.values["period"] == pytest.approx(100, rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_wrong_likelihood_is_reported(seed):
    random = np.random.default_rng(seed)
    with pytest.warns(ss.SpatialsirWarning, match="likelihood='poisson'"):
        ss.fit(PROBLEM, {NEW: pd.Series(random.poisson(MEAN), MEAN.index)}, RATES)
    scattered = pd.Series(random.negative_binomial(12, 12 / (12 + MEAN)), MEAN.index)
    with pytest.warns(ss.SpatialsirWarning, match="likelihood='negative-binomial'"):
        ss.fit(PROBLEM, {NEW: scattered}, RATES, likelihood="poisson")


def test_the_dispersion_allows_for_the_fitted_mean():
    """Cox and Reid's adjustment is Laplace's approximation to integrating the log mean out."""
    observed = np.array([12.0, 31, 55, 20, 74, 38])
    means = observed.mean() * np.exp(np.linspace(-3, 3, 2001))[:, None]

    def cost(logarithm):
        size = np.exp(logarithm)
        likelihood = stats.nbinom.pmf(observed, size, size / (size + means)).prod(axis=1)
        return -np.log(likelihood.sum())

    expected = np.exp(optimize.minimize_scalar(cost, bounds=(-2, 5), method="bounded").x)
    found = best_dispersion(np.full(6, observed.mean()), observed, 1)
    assert found == pytest.approx(expected, rel=0.02)
    assert best_dispersion(np.full(6, observed.mean()), observed, 0) > 1.15 * expected
