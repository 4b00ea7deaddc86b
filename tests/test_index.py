"""A pandas index that contradicts a call is never ignored."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_close

import jaxvbs as vbs
from jaxvbs._runtime.index import check_even, check_index

MONTHS = pd.date_range("2020-01-01", periods=30, freq="MS")
Y = pd.Series(np.random.default_rng(0).normal(size=30), MONTHS)
X = pd.DataFrame({"price": np.random.default_rng(1).normal(size=30)}, MONTHS)
GAPPED = Y.drop(MONTHS[[7, 8]])


@pytest.mark.parametrize(
    ("y", "regressors", "message"),
    [
        (GAPPED, None, r"uneven: it goes from 2020-07-01.*asfreq"),
        (GAPPED.to_period("M"), None, "uneven"),
        (GAPPED.set_axis(GAPPED.index.astype(str)), None, "uneven"),
        (Y.set_axis(pd.Index(np.r_[1900:1910, 1912:1932], name="year")), None, "uneven"),
        (Y[::-1], None, "sort_index"),
        (Y, X[::-1], r"regressors.loc\[y.index\]"),
        (Y, X.shift(1, "MS"), "not that of y"),
        (Y.reset_index(drop=True), X.reset_index(drop=True)[::-1], "not that of y"),
        (Y.to_numpy(), X[::-1], "rows of regressors must be in the order of time"),
    ],
    ids=range(9),
)
def test_structural_refuses_rows_that_are_not_its_steps(y, regressors, message):
    with pytest.raises(ValueError, match=message):
        vbs.structural(y, regressors=regressors)


@pytest.mark.parametrize(
    "index",
    [
        MONTHS + pd.Timedelta(days=14),
        pd.DatetimeIndex(pd.bdate_range("2024-01-01", periods=30).to_numpy()),
        pd.date_range("2024-03-20", periods=30, tz="Europe/Oslo"),
        pd.Index(np.random.default_rng(0).permutation(90)[:30]),
    ],
    ids=["mid-month", "working days", "summer time", "left-over row numbers"],
)
def test_steps_of_the_calendar_are_even(index):
    assert check_even("y", Y.set_axis(index)) is None


def test_a_model_without_times_refuses_an_uneven_index():
    model = vbs.continuous(F=0.0, C=1.0, Q=1.0, R=1.0, m0=0.0, P0=1.0)
    with pytest.raises(ValueError, match=r"uneven.*times=y\.index"):
        vbs.smooth(model, GAPPED)
    in_steps = vbs.Model(A=1, C=1, m0=0, P0=1, Q=1, R=1)
    check_index(in_steps, GAPPED)
    with pytest.raises(ValueError, match="sort_index"):
        check_index(in_steps, Y[::-1])


def test_an_accuracy_in_another_order_is_refused():
    with pytest.raises(ValueError, match="index of accuracy"):
        vbs.local_level(Y, accuracy=Y.abs()[::-1])


def test_dates_are_not_taken_for_days(tmp_path):
    def fitted(times):
        model = vbs.local_level(Y.to_numpy(), times=times, Q=1e-6 * np.eye(1), R=np.eye(1))
        vbs.save(tmp_path / "model", model)
        return vbs.load(tmp_path / "model"), vbs.smooth(model, Y.to_numpy())

    model, post = fitted((MONTHS - MONTHS[0]).days)
    later = [pd.Timestamp("2023-01-01")]
    for call in (
        lambda: vbs.reuse(model, post, Y),
        lambda: vbs.forecast(model, post, 1, times=later),
        lambda: vbs.interpolate(model, Y, post, later),
    ):
        with pytest.raises(ValueError, match="dates, which count in seconds"):
            call()
    for times in (MONTHS - MONTHS[0], (MONTHS - pd.Timestamp(0)).total_seconds()):
        model, post = fitted(times)
        assert_close(np.diff(vbs.reuse(model, post, Y).times), np.diff(model.times))
