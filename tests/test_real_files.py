"""`jaxvbs smooth` on what people really have: watches, collars, videos and compasses."""

import gzip
import re
import sys
from pathlib import Path

import gpxpy
import numpy as np
import pandas as pd
import pytest
import walks
from cases import assert_close, rmse
from walks import EARTH, misses, rms, walk

import jaxvbs as vbs
from jaxvbs._io.tables import fitting

K = np.arange(600)
WALK, TRUTH = walk()


def paused(table, **pause):
    return table.assign(time=table["time"].where(K < 300, table["time"] + pd.Timedelta(**pause)))


def points(segments):
    rows = [(p.latitude, p.longitude, p.time) for segment in segments for p in segment.points]
    return pd.DataFrame(rows, columns=["lat", "lon", "time"])


@pytest.mark.slow
def test_gpx_differs_only_in_its_places_and_heights(command):
    before = walks.gpx(paused(WALK, minutes=20))
    command(before, name="in.gpx")
    after = Path("in_smoothed.gpx").read_text(encoding="utf-8")
    (track,) = gpxpy.parse(after).tracks
    assert [len(segment.points) for segment in track.segments] == [300, 300]
    assert track.name == "Morning & <b>café"
    assert rms(points(track.segments), TRUTH) < 2
    rest = (re.sub(r"<\?xml.*|<trkpt [^>]*><ele>[^<]*", "", text) for text in (before, after))
    assert next(rest) == next(rest)


@pytest.mark.slow
def test_a_gpx_track_of_one_point_is_reported_and_kept(command, capsys):
    lone = '<trk><trkseg><trkpt lat="1.25" lon="2"><time>2024-01-01T00:00:00Z</time></trkpt>'
    command(walks.gpx(WALK).replace("</gpx>", f"{lone}</trkseg></trk></gpx>"), name="in.gpx")
    first, second = gpxpy.parse(Path("in_smoothed.gpx").read_text(encoding="utf-8")).tracks
    assert rms(points(first.segments), TRUTH) < 2
    assert second.segments[0].points[0].latitude == 1.25
    assert "2, 1, position is left as it was measured" in capsys.readouterr().err


def test_gpx_to_a_table_and_back(command):
    command(walks.gpx(WALK, name="=1+1"), "-o", "in_smoothed.csv", name="in.gpx")
    table = pd.read_csv("in_smoothed.csv")
    assert table.loc[300, ["track", "segment", "hr"]].tolist() == ["'=1+1", 2, 93]
    command(WALK.assign(id="<a>\x01", segment=K // 200), "--by", "id", "-o", "out.gpx")
    (track,) = gpxpy.parse(Path("out.gpx").read_text(encoding="utf-8")).tracks
    assert (track.name, len(track.segments)) == ("<a>\ufffd", 3)
    assert (points(track.segments)["time"] == WALK["time"]).all()
    assert misses(points(track.segments), table[["lat", "lon"]].to_numpy()).max() < 5


def test_a_stale_start(command):
    table = WALK.copy()
    table.loc[:15, ["lat", "lon"]] = walks.placed(np.array([[30_000.0, 0]]))[0]
    assert rms(command(table)[16:], TRUTH[16:]) < 2.5


@pytest.mark.slow
def test_a_masts_place_with_its_accuracy(command, capsys):
    table, masked = WALK.copy(), (K % 150 >= 45) & (K % 150 < 105)
    masts = TRUTH[K // 150 * 150 + 75] + [800 / 111_200, 0]
    table.loc[masked, ["lat", "lon"]] = masts[masked]
    result = command(table.assign(accuracy=np.where(masked, 800, 5)))
    assert rms(result, TRUTH) < 15
    assert result["accuracy"].max() == 800
    assert "weighted by accuracy" in capsys.readouterr().out


def test_a_ride_stays_and_spikes_go(command):
    spikes = 1000.0 * np.isin(K, [120, 480])[:, None]
    table, truth = walk(speed=np.where((K >= 250) & (K < 350), 30, 1.4), offsets=spikes)
    result = command(table)
    assert misses(result, truth).max() < 20
    assert result["outlier"][[120, 480]].all()


@pytest.mark.parametrize(("name", "turn"), [("heading", 360), ("yaw", 2 * np.pi)])
@pytest.mark.slow
def test_a_heading_that_wraps(command, name, turn):
    truth = 20 * np.sin(K / 30)
    measured = truth + 3 * np.random.default_rng(0).normal(size=600) + 178 * (K == 200)
    result = command(pd.DataFrame({"t": K, name: measured % 360 * turn / 360}))[name] * 360 / turn
    assert result.between(0, 360).all()
    assert rmse((result - truth + 180) % 360, 180) < 1.5


@pytest.mark.slow
def test_keypoints_under_three_header_rows(command, capsys):
    rng, parts = np.random.default_rng(0), ["nose", "left ear", "tail"]
    truth = 300 + 80 * np.sin(K[:, None, None] / 40 + rng.uniform(0, 6, (3, 2)))
    values = np.dstack([truth + 2 * rng.normal(size=truth.shape), rng.uniform(0.9, 1, (600, 3))])
    values[200:214, 0] = [3, 2, 0.02]
    levels = {"scorer": ["net_2024"], "bodyparts": parts, "coords": ["x", "y", "likelihood"]}
    columns = pd.MultiIndex.from_product(levels.values(), names=levels)
    data = pd.DataFrame(values.reshape(600, 9), columns=columns)
    result = command(data.to_csv(), "--plot", "out.png")
    for i, part in enumerate(parts):
        assert np.abs(result[[f"{part}_x", f"{part}_y"]] - truth[:, i]).max(axis=None) < 3
        assert_close(result[f"{part}_likelihood"], values[:, i, 2])
    assert "3, each smoothed on its own: nose, left ear, tail" in capsys.readouterr().out
    table = vbs.smooth_table(data)
    assert_close(table["net_2024", "nose", "x"], result["nose_x"], 1e-6)
    assert table["net_2024", "tail", "outlier"].equals(result["tail_outlier"].astype("boolean"))


@pytest.mark.slow
def test_a_long_pause_is_not_bridged(command):
    table = paused(WALK, hours=10)
    result = command(table, "--resample", "60")
    assert result["lat"].notna().tolist() == [True] * 5 + [False] * 600 + [True] * 5
    assert rms(result.dropna(), TRUTH[::60]) < 3
    assert command(table, "--resample", "60", "--max-gap", "inf")["lat"].notna().all()
    command(table, "--resample", "60", "-o", "out.gpx")
    segments = gpxpy.parse(Path("out.gpx").read_text()).tracks[0].segments
    assert [len(segment.points) for segment in segments] == [5, 5]


def herd():
    """With an accuracy, for the keypoints' program."""
    animals = [walk(seed, origin=(48.1 + 0.03 * seed, 11.6)) for seed in range(3)]
    tables = [t.assign(id=name, hdop=1.0) for (t, _), name in zip(animals, "abc", strict=True)]
    table, truth = pd.concat(tables, ignore_index=True), np.vstack([x for _, x in animals])
    order = np.argsort(table["time"].to_numpy(), kind="stable")
    return table.iloc[order], truth[order]


@pytest.mark.slow
def test_three_animals(command, capsys):
    table, truth = herd()
    assert command(table, status=1) is None
    assert "--by id" in capsys.readouterr().err
    table = pd.concat([table, table[:2].assign(id="d", lat=[48, 95], time=[*WALK["time"][:2]])])
    result = command(table, "--by", "id", "--forecast", "2", "--report", "out.html")
    assert result["id"].tolist() == [*table["id"], *"aabbccdd"]
    assert rms(result[:1800], truth) < 2
    assert result["lat"][1800:1802].tolist() == [48, 95]
    assert result["lat_std"][1800:1802].isna().all()
    assert "d is left as it was measured. Column 'lat' holds 95" in capsys.readouterr().err
    assert misses(result[1802:1808:2], truth[-3:]).max() < 10


@pytest.mark.slow
def test_three_animals_in_a_dataframe():
    table, truth = herd()
    result = vbs.smooth_table(table.set_index("id"), by="id")
    assert result.index.tolist() == table["id"].tolist()
    assert rms(result, truth) < 2
    alone = vbs.smooth_table(table[table["id"] == "b"])
    assert_close(result.loc["b", "speed"].to_numpy(), alone["speed"], 1e-6)
    with pytest.warns(RuntimeWarning, match="'id' may tell 3 tracks apart"):
        vbs.smooth_table(table[:900])


def test_a_thousand_tracks_have_few_shapes():
    lengths = np.random.default_rng(0).integers(200, 2000, 1000)
    series = [type("Series", (), {"y": np.zeros((n, 2)), "accuracy": None}) for n in lengths]
    buckets = dict(fitting._buckets(series, fitting.Recipe(vbs.auto)))
    assert len(buckets) <= 2
    assert sorted(i for members in buckets.values() for i in members) == [*range(1000)]
    assert all(lengths[members].max() <= length for length, members in buckets.items())


@pytest.mark.parametrize("origin", [(-17, 179.997), (89.999, 30)], ids=["date line", "pole"])
def test_a_walk_anywhere(command, origin):
    table, truth = walk(origin=origin)
    result = command(table)
    assert rms(result, truth) < 2
    assert_close(result["speed"].median(), 1.4, 0.03)
    assert_close(result["distance"].iloc[-1], 1.4 * 599, 0.02)


def test_rates_are_in_true_north_and_east_over_3000_km(command):
    start = np.full((3, 600), [[-50.0], [60], [70]])
    lon, lat, back = EARTH.fwd(*start, 5000.0 * K)
    noise = 5e-5 * np.random.default_rng(0).normal(size=(2, 600))
    result = command(pd.DataFrame({"t": 20 * K, "lat": lat + noise[0], "lon": lon + noise[1]}))
    course = np.radians(back + 180)
    assert np.ptp(back) > 30
    assert_close(
        result[["lat_rate", "lon_rate"]].T, 250 * np.array([np.cos(course), np.sin(course)]), 3e-3
    )
    assert_close(result["course"], back + 180, 3e-3)
    assert_close(result["distance"], 5000.0 * K, 1e-4)


def test_units_codes_and_fixes_at_zero(command, capsys):
    truth = 8 + 3 * np.sin(K / 50)
    wind = np.round(truth + 0.5 * np.random.default_rng(0).normal(size=600), 2)
    wind[[5, 6, 300]], wind[400:440], wind[500:530] = -999, 99.0, -1
    header, body = pd.DataFrame({"time": K, "wind": wind}).to_csv(index=False).split("\n", 1)
    result = command(f"{header}\ns,m/s\n{body}", "--missing", "-1")
    assert np.abs(result["wind"] - truth).max() < 0.6
    assert "99 in wind was taken as missing (40 rows)" in capsys.readouterr().out
    table = WALK.copy()
    table.loc[100:129, ["lat", "lon"]] = 0
    assert rms(command(table), TRUTH) < 2.5


def test_a_reading_of_99_among_its_like_is_no_code(command, capsys):
    command(pd.DataFrame({"t": K, "oxygen": np.round(96 + 3 * np.sin(K / 50))}))
    assert "; 0 missing values" in capsys.readouterr().out


@pytest.mark.slow
def test_parquet_and_compressed_files(command):
    expected = command(WALK)
    command(gzip.compress(WALK.to_csv(index=False).encode()), name="in.csv.gz")
    pd.testing.assert_frame_equal(pd.read_csv("in_smoothed.csv.gz"), expected)
    for name in ("out.csv.bz2", "out.csv.xz", "out.csv.zip"):
        command(WALK, "-o", name)
        pd.testing.assert_frame_equal(pd.read_csv(name), expected)
    typed = WALK.assign(count=K, note="=A1")
    command(typed.to_parquet(), name="in.parquet")
    result = pd.read_parquet("in_smoothed.parquet")
    pd.testing.assert_frame_equal(
        result[["time", "count", "note"]], typed[["time", "count", "note"]]
    )
    assert_close(result["lat_std"], expected["lat_std"], 1e-6)
    command(typed.to_parquet(), "--forecast", "2", name="in.parquet")
    assert (pd.read_parquet("in_smoothed.parquet")["time"].diff()[1:].dt.seconds == 1).all()
    command(typed.to_parquet(), "-o", "out.csv", name="in.parquet")
    assert pd.read_csv("out.csv")["note"][0] == "'=A1"
    command(WALK.assign(count=K, tag="007"), "-o", "out.parquet")
    assert pd.read_parquet("out.parquet").loc[3, ["count", "tag"]].tolist() == [3, "007"]


@pytest.mark.parametrize(
    ("options", "module"), [("-o out.parquet", "pyarrow"), ("--report out.html", "plotly")]
)
def test_a_missing_library_names_its_command(command, monkeypatch, capsys, options, module):
    monkeypatch.setitem(sys.modules, module, None)
    command(WALK, *options.split(), status=1)
    assert f"pip install {module}" in capsys.readouterr().err


@pytest.mark.slow
def test_many_short_tracks_side_by_side_against_each_alone():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"id": K.repeat(2) // 2, "t": np.arange(1200.0), "x": rng.normal(size=1200)}
    )[1:]
    result = vbs.smooth_table(table, by="id")
    for rows in (slice(3), slice(-4, None)):
        assert_close(result[rows].iloc[:, :-1], vbs.smooth_table(table[rows]).iloc[:, :-1], 1e-6)
