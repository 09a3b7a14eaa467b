import numpy as np
import pandas as pd
import pytest

import spatialsir as ss
from spatialsir.scenarios.forecast_inputs import CASES, from_tables

DAYS = pd.date_range("2024-01-07", periods=42, name="date")  # From a Sunday to a Saturday.
NEW = pd.Series(np.random.default_rng(0).poisson(100, 42), DAYS, float, "cases")
WEEKS = NEW.to_numpy().reshape(6, 7).sum(axis=1)


@pytest.fixture
def read(tmp_path):
    def observed(counts, is_cumulative, daily=False, **data):
        counts.to_csv(tmp_path / "cases.csv")
        data["file"] = str(tmp_path / "cases.csv")
        return from_tables(data, 1e6, is_cumulative, daily).observed[CASES]

    return observed


def without(counts, days, how):
    return counts.drop(DAYS[days]) if how == "absent" else counts.mask(DAYS.isin(DAYS[days]))


def but_for(weeks):
    return np.where(np.isin(np.arange(6), weeks), np.nan, WEEKS)


@pytest.mark.parametrize("how", ["absent", "blank"])
def test_a_total_that_lacks_a_saturday_moves_no_cases_between_weeks(read, how):
    with pytest.warns(ss.SpatialsirWarning, match="2024-02-10, 2024-02-17 are gaps"):
        weeks = read(without(NEW.cumsum(), [32, 33, 34], how), True)
    np.testing.assert_array_equal(weeks, but_for([4, 5])[1:])
    np.testing.assert_array_equal(read(without(NEW.cumsum(), [30, 31], how), True), WEEKS[1:])


def test_a_blank_total_is_no_day_without_cases(read):
    days = read(without(NEW.cumsum(), [20], "blank"), True, daily=True)
    np.testing.assert_array_equal(days, without(NEW, [20, 21], "blank")[1:])


@pytest.mark.parametrize(("days", "week"), [([37, 38], 5), (list(range(21, 28)), 3)])
def test_new_counts_without_a_row_are_no_zeros_unless_they_are_said_to_be(read, days, week):
    with pytest.warns(ss.SpatialsirWarning, match="no row for some days.*absent"):
        np.testing.assert_array_equal(read(without(NEW, days, "absent"), False), but_for([week]))
    zeros = without(NEW, days, "blank").fillna(0).to_numpy().reshape(6, 7)
    weeks = read(without(NEW, days, "absent"), False, absent="zero")
    np.testing.assert_array_equal(weeks, zeros.sum(axis=1))


@pytest.mark.parametrize("is_cumulative", [False, True])
def test_a_table_of_working_days_has_its_last_week(read, is_cumulative):
    counts = NEW[DAYS.day_of_week < 5]
    weeks = read(counts.cumsum() if is_cumulative else counts, is_cumulative)
    np.testing.assert_array_equal(weeks, counts.to_numpy().reshape(6, 5).sum(axis=1)[1:])
    assert weeks.index[-1] == DAYS[-1]


@pytest.mark.parametrize("how", ["absent", "blank"])
@pytest.mark.parametrize("is_cumulative", [False, True])
def test_a_week_that_is_still_filling_is_left_out(read, is_cumulative, how):
    counts = without(NEW.cumsum() if is_cumulative else NEW, [40, 41], how)
    np.testing.assert_array_equal(read(counts, is_cumulative), WEEKS[int(is_cumulative) : 5])


@pytest.mark.filterwarnings("ignore::spatialsir.SpatialsirWarning")
@pytest.mark.parametrize("is_cumulative", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_later_rows_change_no_earlier_week(read, is_cumulative, seed):
    missing = np.random.default_rng(seed).choice(np.arange(21, 41), 3, replace=False)
    counts = without(NEW.cumsum() if is_cumulative else NEW, missing, "absent")
    earlier = read(counts[: DAYS[35]], is_cumulative)
    pd.testing.assert_series_equal(read(counts, is_cumulative)[: len(earlier)], earlier)


def test_dates_that_are_filled_in_ahead_are_no_gaps(read):
    weeks = pd.Series([*WEEKS, *[np.nan] * 9], pd.date_range(DAYS[6], periods=15, freq="7D"))
    assert read(weeks.rename("cases").rename_axis("date"), False).index[-1] == DAYS[-1]


def test_a_rise_is_taken_for_a_total_only_where_noise_would_have_made_it_fall(read):
    weeks = pd.date_range(DAYS[6], periods=25, freq="7D", name="date")
    with pytest.raises(ss.InputError, match="hardly ever fall"):
        read(pd.Series(np.round(10 * 1.25 ** np.arange(25)), weeks, name="cases"), None)
    np.testing.assert_array_equal(read(NEW.cumsum(), None), WEEKS[1:])
