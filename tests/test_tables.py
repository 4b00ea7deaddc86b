"""`smooth_table`: which column is the clock, and which are smoothed."""

import cases
import numpy as np
import pandas as pd
import pytest
from cases import assert_close

import jaxvbs as vbs

RNG = np.random.default_rng(0)
DAYS, X = np.cumsum(RNG.integers(1, 9, 30)), np.cumsum(RNG.normal(size=30))
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D")
OLD = np.datetime64("1650-01-01", "s") + 3650 * DAYS.astype("timedelta64[D]")


def known(y, times):
    """Quick to compile, and dependent on the times."""
    return vbs.local_level(y, times=times, Q=1e-6 * np.eye(y.shape[1]), R=np.eye(y.shape[1]))


def expected(seconds):
    return vbs.smooth(known(X[:, None], seconds), X).mean[:, 0]


CLOCKS = {
    "an index of datetimes": pd.DataFrame({"level": X}, DATES),
    "a series": pd.Series(X, DATES, name="level", dtype="Float64"),
    "periods": pd.DataFrame({"level": X}, DATES.to_period("D")),
    "an index of dates": pd.DataFrame({"level": X}, DATES.date),
    "a level of the index": pd.DataFrame({"level": X}, [["a"] * 30, DATES]),
    "durations": pd.DataFrame({"level": X}, DATES - DATES[0]),
    "beside a temperature": pd.DataFrame({"T": 20 + X, "when": DATES, "level": X}),
    "beside a year": pd.DataFrame({"year": DATES.year, "when": DATES, "level": X}),
}


@pytest.mark.parametrize("data", CLOCKS.values(), ids=CLOCKS)
def test_dates_are_the_clock(data):
    table = vbs.smooth_table(data, model=known)
    assert table.index.equals(data.index)
    assert_close(table["level"], expected(86400.0 * DAYS))
    assert cases.rmse(table["level"], expected(np.arange(30.0))) > 0.1


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (list(DATES.to_pydatetime()), 1),
        (DATES.to_period("D"), 1),
        (OLD, 3650),
        (OLD.tolist(), 3650),
    ],
)
def test_lists_of_datetimes_and_old_dates(times, unit):
    model = known(X[:, None], times)
    assert_close(np.diff(model.times), unit * 86400.0 * np.diff(DAYS))


def test_a_dataframe_keeps_its_index_and_columns():
    data = pd.DataFrame({"t": DAYS * 1e5, "x": X, "label": "walk"}, ["a", "b"] * 15)[::-1]
    table = vbs.smooth_table(data, model=known)
    assert table.index.equals(data.index)
    assert_close(table["x"][::-1], expected(DAYS * 1e5))
    assert (table["label"] == "walk").all()
    assert data["x"].iloc[0] == X[-1]
    assert "converged" in table.attrs["summary"]


def test_columns_under_two_headers():
    data = pd.DataFrame({("t", ""): DAYS * 1e5, ("nose", "x"): X, ("tail", "x"): -X})
    table = vbs.smooth_table(data, model=known)
    assert_close(table["tail", "x"], -expected(DAYS * 1e5))
    assert table["nose"].columns.tolist() == ["x", "x_std", "x_noise_std", "x_process_std"]


def test_a_voltage_named_x_is_no_coordinate():
    table = vbs.smooth_table(pd.DataFrame({"x [mV]": X, "current": X}, DATES), model=known)
    assert_close(table[["x [mV]", "current"]].T, [expected(86400.0 * DAYS)] * 2)


def test_a_builder_may_return_any_model():
    def build(y, times):
        return vbs.Model(A=0.9, C=2.0, d=5.0, m0=0.0, P0=1.0, Q=0.1, R=1.0)

    y = 5 + np.random.default_rng(0).normal(size=40)
    result, post = vbs.smooth_table(pd.DataFrame({"x": y}), model=build), vbs.smooth(build(y, 0), y)
    assert list(result) == ["x", "x_std", "x_noise_std", "outlier"]
    assert_close(result["x"], 2 * post.mean[:, 0] + 5)
    assert_close(result["x_std"], 2 * post.std[:, 0])
    assert "your own" in result.attrs["summary"]
