"""`jaxvbs smooth`."""

import datetime
import functools
import io
import os
import subprocess
import sys
from pathlib import Path

import cases
import jax
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
from cases import assert_close

import jaxvbs as vbs
from jaxvbs._cli import runtime
from jaxvbs._cli.main import main
from jaxvbs._io.tables import fitting
from jaxvbs._learning import tune
from jaxvbs._runtime.atomic import atomic_write

T, PATH, Y = cases.track()
TRACK = pd.DataFrame({"t": T, "x": Y[:, 0], "y": Y[:, 1]})


@pytest.fixture(scope="module")
def expected():
    y = cases.padded(Y, fitting.USUAL)  # for the command's program
    post = vbs.smooth(vbs.auto(y, times=cases.padded(T, len(y))), y)
    return jax.tree.map(lambda leaf: leaf[:200] if leaf.ndim else leaf, post)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run the command here, on a table, and read back what it wrote."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "start_jax", lambda: None)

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
    for words in (
        "t: 200 rows",
        "x, y",
        "Outliers",
        "Gaps",
        "converged",
        "a slow error would not show",
    ):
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
        **{"=A1": "=1+1", "id": "007", "odd": "a\uffffb"}
    )
    command(table, "-o", "out.xlsx", "--plot", "out.svg")
    page = openpyxl.load_workbook("out.xlsx").active
    assert [(cell.value, cell.data_type) for cell in page["D"][:2]] == [("=A1", "s"), ("=1+1", "s")]
    assert [page["A2"].value, page["E2"].value] == [pytest.approx(T[0]), "007"]
    assert page["F2"].value == "a\ufffdb"
    assert r"\bad{" in Path("out.svg").read_text()
    assert main(["smooth", "out.xlsx", "--columns", r"$\bad{$", "_y"]) == 0
    assert pd.read_csv("out_smoothed.csv")["'=A1"][0] == "'=1+1"


@pytest.mark.slow
def test_tuning_prints_its_discounts(command, capsys, monkeypatch):
    # A fixed count of sweeps has a far smaller derivative to compile.
    monkeypatch.setattr(tune, "tune", functools.partial(vbs.tune, iterations=1, block=1, steps=2))
    command(TRACK, "--tune", "--columns", "x", "--model", "local-level")
    printed = capsys.readouterr()
    assert "discounts: Q " in printed.out
    assert not printed.err  # no progress bar


@pytest.mark.slow
def test_what_the_user_knows_reaches_the_model(command, expected, capsys):
    result = command(TRACK.assign(sd=2.0), "--accuracy", "sd", "--slow-error", "5")
    assert_close(result["x_std"] ** 2, expected.std[:, 0] ** 2 + 25, 2e-3)
    assert "include the slow error" in capsys.readouterr().out
    smoother = command(TRACK, "--smoothness", "3")
    assert smoother["x_rate"].diff().std() < np.diff(expected.mean[:, 1]).std() / 1.5


def test_resampled_dates_are_date_cells(command):
    start = datetime.datetime(2024, 1, 1)
    dated = TRACK.assign(t=start + pd.to_timedelta(T - T[0], "s"))
    command(dated, "--resample", "60", "-o", "out.xlsx")
    assert openpyxl.load_workbook("out.xlsx").active["A3"].value == start.replace(minute=1)


def test_a_folder_named_dev_is_no_device(command):
    Path("data/dev").mkdir(parents=True)
    TRACK.to_csv("data/dev/a.csv")
    assert main(["smooth", "data/dev/a.csv"]) == 0
    assert Path("data/dev/a_smoothed.csv").exists()


@pytest.mark.slow
def test_standard_output_appends(expected, tmp_path):
    log = tmp_path / "log"
    log.write_text("before\n")
    words = [sys.executable, "-m", "jaxvbs", "smooth", "-", "-o", "/dev/stdout"]
    # As in this process, so that the compiled programs are shared.
    same = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "JAX_NUM_CPU_DEVICES": "2"}
    with log.open("a") as file:
        streams = {"input": TRACK.to_csv(), "stdout": file, "stderr": subprocess.PIPE}
        assert subprocess.run(words, text=True, env=same, **streams).stderr.startswith("Time")
    before, table = log.read_text().split("\n", 1)
    assert before == "before"
    assert_close(pd.read_csv(io.StringIO(table))["x"], expected.mean[:, 0], 1e-6)


@pytest.mark.slow
def test_a_damaged_cache_is_mended(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))  # so that the largest entry is this run's
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")

    def run():
        words = [sys.executable, "-m", "jaxvbs", "filter"]
        done = subprocess.run(words, input="x\n1\n2\n", text=True, capture_output=True, check=True)
        return done.stdout, done.stderr

    first = run()
    entries = Path(os.environ["XDG_CACHE_HOME"], "jaxvbs").rglob("*-cache")
    entry = max(entries, key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert run() == first
    assert entry.stat().st_size > 100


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
