"""`jaxvbs smooth`, and its counterparts for pandas and Matplotlib."""

import io
import os
import subprocess
import sys
from pathlib import Path

import cases
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
from cases import assert_close
from matplotlib.figure import Figure

import jaxvbs as vbs
from jaxvbs._atomic import atomic_write
from jaxvbs._cli import smooth
from jaxvbs._cli.main import main
from jaxvbs._tuning.tune import Tuning

T, PATH, Y = cases.track()
TRACK = pd.DataFrame({"t": T, "x": Y[:, 0], "y": Y[:, 1]})


@pytest.fixture(scope="module")
def expected():
    return vbs.smooth(vbs.constant_velocity(Y, times=T), Y)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run the command here, on a table, and read back what it wrote."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(smooth, "start_jax", lambda: None)

    def run(table, *options, **style):
        table.to_csv("track.csv", index=False, **style)
        assert main(["smooth", "track.csv", *options]) == 0
        if "-o" not in options:
            return pd.read_csv("track_smoothed.csv", dtype={"note": str}, keep_default_na=False)
        return None

    return run


def test_no_parameter_is_needed(command, expected, capsys):
    notes = ["007", "=1+1", 'a "b", c', "NA"] * 50
    result = command(TRACK.assign(note=notes, x_true=PATH[:, 0]))
    assert_close(result[["x", "x_rate", "y", "y_rate"]], expected.mean, 1e-6)
    assert_close(result["y_std"], expected.std[:, 2], 1e-5)
    assert_close(result["x_noise_std"] ** 2, expected.R.mean[:, 0, 0], 1e-4)
    assert result["note"].tolist() == notes
    assert_close(result["x_true"], PATH[:, 0], 1e-12)
    summary = capsys.readouterr().out
    for words in ("t: 200 rows", "x, y", "Outliers", "Gaps", "converged", "can be trusted"):
        assert words in summary


def test_rows_out_of_order_keep_their_places(command):
    shuffled = TRACK.sample(frac=1, random_state=0).assign(x_std=0.5)
    result = command(shuffled, sep=";", decimal=",")
    assert_close(result[["t", "x"]], command(TRACK).loc[shuffled.index, ["t", "x"]])
    assert (result["x_std"] == 0.5).all()
    assert "x_std_new" in result


def test_latitude_and_longitude_across_the_date_line(command, expected):
    plane = pyproj.Proj(proj="tmerc", lat_0=60, lon_0=180, ellps="WGS84")
    centre = np.median(Y, axis=0)
    lon, lat = plane(*(Y - centre).T, inverse=True)
    assert lon.min() < -179 < 179 < lon.max()
    result = command(pd.DataFrame({"time": T, "Lon": lon, "Lat": lat}))
    assert_close(
        np.stack(plane(result["Lon"], result["Lat"]), 1) + centre, expected.mean[:, ::2], 1e-5
    )
    assert_close(result["Lat_std"], expected.std[:, 2], 1e-3)
    assert result["Lon"].abs().max() <= 180


def test_resampling_and_forecasting(command, expected):
    dates = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(T - T[0], "s")
    result = command(TRACK.assign(t=dates), "--resample", "60")
    assert result["t"][1] == "2024-01-01T00:01:00+00:00"
    assert_close(result["x"], np.interp(60 * np.arange(4), T - T[0], expected.mean[:, 0]), 1e-3)
    future = command(TRACK, "--forecast", "3.5")[200:]
    x, v = expected.mean[-1, :2]
    assert len(future) == 3
    assert_close(future["x"], x + v * (future["t"].to_numpy() - T[-1]), 1e-6)


def test_text_never_becomes_a_formula_or_markup(command):
    table = TRACK.rename(columns={"x": r"$\bad{$", "y": "_y"}).assign(
        **{"=A1": "=1+1", "id": "007"}
    )
    command(table, "-o", "out.xlsx", "--plot", "out.svg")
    page = openpyxl.load_workbook("out.xlsx").active
    assert [(cell.value, cell.data_type) for cell in page["D"][:2]] == [("=A1", "s"), ("=1+1", "s")]
    assert [page["A2"].value, page["E2"].value] == [pytest.approx(T[0]), "007"]
    assert r"\bad{" in Path("out.svg").read_text()
    assert main(["smooth", "out.xlsx", "--columns", r"$\bad{$", "_y"]) == 0
    assert pd.read_csv("out_smoothed.csv")["'=A1"][0] == "'=1+1"


def test_tuning_prints_its_discounts(command, capsys):
    command(TRACK[:60], "--tune", "--columns", "x", "--model", "local-level")
    assert "discounts: Q " in capsys.readouterr().out


def test_pipes_and_the_compilation_cache(expected):
    arguments = [sys.executable, "-m", "jaxvbs", "smooth", "-"]
    done = subprocess.run(
        arguments, input=TRACK.to_csv(), capture_output=True, text=True, check=True
    )
    assert_close(pd.read_csv(io.StringIO(done.stdout))["x"], expected.mean[:, 0], 1e-6)
    assert done.stderr.startswith("Time")
    assert any(Path(os.environ["XDG_CACHE_HOME"], "jaxvbs").iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--help", "usage"),
        ("smooth absent.csv", "no file 'absent.csv'"),
        ("smooth in.csv -o link.csv", "never overwritten"),
        ("smooth in.csv -o absent/out.csv", "folder that exists"),
        ("smooth in.csv --resample 0", "must be positive"),
        ("reproduce --hosts 2", "go together"),
    ],
)
def test_mistakes_are_answered_before_jax_loads(tmp_path, arguments, message):
    (tmp_path / "in.csv").touch()
    (tmp_path / "link.csv").symlink_to("in.csv")
    words = [sys.executable, "-X", "importtime", "-m", "jaxvbs", *arguments.split()]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert message in done.stdout + done.stderr
    assert "argparse" in done.stderr
    assert "jaxlib" not in done.stderr


def test_a_failure_leaves_the_old_output(command, capsys):
    Path("track.csv").write_text("t,x\n0,1\n1,2\n2,oops\n")
    Path("out.csv").write_text("old")
    assert main(["smooth", "track.csv", "-o", "out.csv"]) == 1
    assert "Row 4, column 'x'" in capsys.readouterr().err
    with pytest.raises(TypeError), atomic_write(Path("out.csv")) as file:
        file.write("not bytes")
    assert Path("out.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["out.csv", "track.csv"]


def test_a_dataframe_keeps_its_index_and_columns(expected):
    data = TRACK.set_index(pd.Index(["a", "b"] * 100)).assign(label="walk")[::-1]
    table = vbs.smooth_table(data)
    assert table.index.equals(data.index)
    assert_close(table["x"][::-1], expected.mean[:, 0], 1e-6)
    assert (table["label"] == "walk").all()
    assert data["x"].iloc[0] == Y[-1, 0]
    assert "converged" in table.attrs["summary"]


def test_a_series_takes_its_times_from_its_index():
    series = pd.Series(Y[:, 0], pd.to_datetime(T, unit="s"), name="depth", dtype="Float64")
    series.iloc[5] = pd.NA
    table = vbs.smooth_table(series)
    assert table.index.equals(series.index)
    assert cases.rmse(table["depth"], PATH[:, 0]) < 0.5


def test_plots_draw_on_the_users_axes(expected):
    a, b, c, d = Figure().subplots(4)
    model = vbs.constant_velocity(Y, times=T)
    assert vbs.plot.track(model, TRACK[["x", "y"]], expected, column=1, times=TRACK["t"], ax=a) is a
    assert_close(a.lines[-1].get_ydata(), expected.mean[:, 2])
    assert (a.get_xlabel(), a.get_ylabel()) == ("t", "y")
    assert_close(
        vbs.plot.noise(expected.Q, times=T, ax=b).lines[0].get_ydata() ** 2,
        expected.Q.mean[:, 0, 0],
    )
    z = np.array(expected.residuals[:, 0])
    assert_close(
        vbs.plot.residuals(expected, ax=c).lines[0].get_ydata()[0], z[1:] @ z[:-1] / (z @ z)
    )
    assert vbs.plot.tuning(Tuning(model, np.array([2.0, 1])), ax=d).lines[0].get_ydata()[1] == 1
