"""No invented motion in a pause, or in a stretch with no fixes."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import walks
from cases import assert_close

from jaxvbs._cli import picture
from jaxvbs._core import States
from jaxvbs._io.tables.gaps import Estimates, gaps_of

WALK, TRUTH = walks.walk()
K = np.arange(600)
TIMES = np.arange(300.0)
HIDDEN = (TIMES >= 100) & (TIMES < 160)


def paused(seconds, table=WALK):
    return table.assign(time=table["time"] + pd.to_timedelta(seconds * (K >= 300), "s"))


def judged(names, *columns, hidden=HIDDEN):
    """The gaps of a fit that is exact wherever these values are not hidden."""
    values = np.c_[*columns]
    rates = np.zeros_like(values)
    for stretch in np.split(np.arange(300), 1 + np.flatnonzero(np.diff(hidden))):
        rates[stretch] = np.gradient(values[stretch], axis=0)
    usable = np.broadcast_to(~hidden[:, None], values.shape)
    return gaps_of(names, Estimates(TIMES, values, rates, np.full(values.shape, 0.1), usable))


RESTS = np.cumsum(~HIDDEN, dtype=float)


@pytest.mark.parametrize(
    ("x", "y", "bridged"),
    [
        (TIMES, 0 * TIMES, True),
        (40 * np.cos(TIMES / 40), 40 * np.sin(TIMES / 40), True),
        (0 * TIMES, 0 * TIMES, True),
        (RESTS, 0 * TIMES, False),
        (RESTS + 20 * (TIMES > 130), 0 * TIMES, False),
        (np.abs(RESTS - 100), 0 * TIMES, False),
        (RESTS, 900.0 * (TIMES > 130), False),
    ],
    ids=["tunnel", "bend", "parked", "rest", "rest and a stroll", "rest and return", "train"],
)
def test_a_place_is_bridged_only_if_its_rates_account_for_the_crossing(x, y, bridged):
    (gaps,) = judged(["x", "y"], x, y)
    assert gaps.bridged.tolist() == [bridged]
    assert gaps.contain(TIMES).tolist() == HIDDEN.tolist()


def test_a_quantity_may_pass_a_peak_or_keep_its_trend_but_not_overshoot():
    tide, meter = judged(["tide", "meter"], 10 * np.cos((TIMES - 130) / 30), RESTS)
    assert [*tide.bridged, *meter.bridged] == [True, False]
    assert judged(["level"], TIMES, hidden=TIMES > 250)[0].bridged.tolist() == [True]
    assert judged(["level"], TIMES, hidden=TIMES > 50)[0].bridged.tolist() == [False]


def test_the_interval_of_a_straightened_value_still_covers_the_fits():
    (gaps,) = judged(["meter"], RESTS)
    fitted = States(np.array([[130.0, 5.0]]), np.diag([16.0, 1.0])[None])
    line = gaps.straightened(np.array([129.5]), fitted, 2)
    assert_close(line.mean[0], [100.5, 1 / 61])
    assert_close(line.cov[0, 0, 0], 16 + 29.5**2)


@pytest.mark.parametrize("seconds", [60, 3600])
def test_a_walk_goes_on_from_where_it_paused(command, capsys, seconds):
    grid = command(paused(seconds), "--resample", "10", "--max-gap", "inf")
    inside = grid[30 : 30 + seconds // 10]
    assert walks.misses(inside, TRUTH[[299] * len(inside)]).max() < 4
    assert grid["speed"].isna().tolist() == grid.index.isin(inside.index).tolist()
    assert np.ptp(inside["distance"]) < 6
    speed = re.search(r"a mean of (\S+) m/s .* when moving", capsys.readouterr().out)[1]
    assert float(speed) == pytest.approx(1.4, abs=0.05)


def test_the_page_and_the_picture_draw_no_loop(command, monkeypatch):
    figures = []
    monkeypatch.setattr(picture, "save", lambda figure, _: figures.append(figure))
    command(paused(3600), "--plot", "out.png", "--report", "out.html")
    lines = {line.get_label().partition(",")[0]: line for line in figures[0].axes[0].lines}
    lengths = {name: np.nansum(np.hypot(*np.diff(line.get_data()))) for name, line in lines.items()}
    assert lengths["smoothed"] == pytest.approx(1.4 * 599, rel=0.02)
    assert lengths["a guess"] < 6
    assert lines["a guess"].get_linestyle() == "--"

    data = re.search(r'id="data">(.*?)</script>', Path("out.html").read_text("utf-8"))[1]
    (view,) = json.loads(data)["views"]
    path = np.array([curve["mean"] for curve in view["curves"]])
    assert np.hypot(*np.diff(path)).sum() == pytest.approx(1.4 * 599, rel=0.02)
    assert {view["speed"]["mean"][row] for row in view["speed"]["gaps"]} == {None}


def test_empty_rows_in_a_pause_add_no_distance_and_a_tunnel_keeps_its_speed(command):
    table, truth = walks.walk(speed=np.where((K >= 100) & (K < 400), 0, 1.4))
    table.loc[np.r_[100:400, 500:530], ["lat", "lon"]] = np.nan
    result = command(table)
    assert walks.misses(result, truth).max() < 6
    assert result["distance"].iloc[-1] == pytest.approx(1.4 * 299, rel=0.03)
    assert result["speed"][100:400].isna().all()
    assert result["speed"][500:530].between(1.2, 1.6).all()


@pytest.mark.parametrize("first", [0, 150, 297])
def test_three_fixes_among_empty_rows_travel_only_between_them(command, capsys, first):
    table, truth = walks.walk(speed=150)
    table = table[:300].assign(time=walks.START + pd.to_timedelta(K[:300], "h"))
    table.loc[(K[:300] < first) | (K[:300] > first + 2), ["lat", "lon"]] = np.nan
    result = command(table)
    assert result["distance"].iloc[-1] == pytest.approx(300, abs=20)
    assert walks.misses(result, truth[K[:300].clip(first, first + 2)]).max() < 20
    assert result["speed"].count() == 3
    assert re.search(r"Distance  [23]\d\d m in 2 h", capsys.readouterr().out)


def test_the_speed_when_moving_leaves_out_a_stop(command, capsys):
    command(walks.walk(speed=np.where((K >= 150) & (K < 450), 0, 1.4))[0])
    speed, minutes = re.search(r"of (\S+) m/s .* for (\S+) min", capsys.readouterr().out).groups()
    assert [float(speed), float(minutes)] == pytest.approx([1.4, 5], rel=0.1)
