"""What devices and programs write, smoothed with no option."""

import io
import re
from pathlib import Path

import gpxpy
import numpy as np
import pandas as pd
import pytest
import walks
from cases import assert_close, rmse
from scipy.spatial.transform import Rotation
from walks import misses, rms, walk

import jaxvbs as vbs
from jaxvbs._io.tables import choosing, names, ticks

K = np.arange(600)
WALK, TRUTH = walk()
SINE = 20 + 3 * np.sin(K / 50)


def noise(*shape):
    return np.random.default_rng(0).normal(size=(600, *shape))


def as_text(path="in_smoothed.csv"):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


@pytest.mark.parametrize(
    ("columns", "signals"),
    [
        ("event-id,location-long,location-lat,argos:lat1,argos:lon1,heading", [1, 2]),
        ("locationLatitude(WGS84),locationLongitude(WGS84),locationAltitude(m),gyroX", [0, 1, 2]),
        ("GPS.Lat,GPS.Lng,sats", [0, 1]),
        ("icao24,lat,lon,velocity,geoaltitude,baroaltitude", [1, 2, 4]),
        ("decimalLatitude,decimalLongitude,depth", [0, 1]),
        ("acc_lat,acc_long,speed", [0, 1, 2]),
        ("frame_idx,instance.score,nose.x,nose.y,nose.score", [2, 3]),
        ("x0,y0,c0,x1,y1,c1,temp_c", [0, 1, 3, 4, 6]),
        ("noseX,noseY,noseConf,sensor_id,CRC16,SeqNumber", [0, 1]),
        ("force_N,NO,RECORD,BattV,eobs:key-bin-checksum", [0, 3]),
    ],
)
def test_signals_by_their_names(columns, signals):
    columns = columns.split(",")
    assert choosing.value_columns(columns, range(len(columns)), lambda _: noise()) == signals


def test_counters_and_flags_by_their_values():
    columns = [SINE.round(), K % 256, (K > 300) * 1, np.delete(K, [5, 70])]
    assert choosing.value_columns("abcd", range(4), lambda i: 1.0 * columns[i]) == [0]


@pytest.mark.parametrize("separator", ["_", "-", ".", " ", ":", ""])
def test_any_separator(separator):
    for words, role in [("gps horizontal accuracy", "accuracy"), ("location lat", "latitude")]:
        assert names.meaning_of(words.replace(" ", separator))[:2] == (role, "")


@pytest.mark.slow
def test_movebank(command, capsys):
    table = pd.DataFrame({"event-id": 2**60 + K, "timestamp": WALK["time"].dt.tz_localize(None)})
    table[["location-long", "location-lat"]] = WALK[["lon", "lat"]]
    table["eobs:horizontal-accuracy-estimate"], table["eobs:speed-accuracy-estimate"] = 4.10, 0.5
    table["eobs:key-bin-checksum"], table["gps:dop"] = (K * 2654435761) % 2**32, 1.2
    table["ground-speed"], table["individual-local-identifier"] = SINE, "007"
    result = command(table).rename(columns={"location-lat": "lat", "location-long": "lon"})
    assert rms(result, TRUTH) < 2
    rest = table.columns.drop(["location-long", "location-lat"])
    assert as_text()[rest].equals(as_text("in.csv")[rest])
    summary = capsys.readouterr().out
    for words in (
        "Smoothed  location-long, location-lat",
        "as they were: event-id",
        "weighted by eobs:horizontal-accuracy-estimate",
        "not used: eobs:speed-accuracy-estimate, as it speaks of nothing",
        "not used: gps:dop, as eobs:horizontal-accuracy-estimate says more",
    ):
        assert words in summary


@pytest.mark.slow
def test_argos_classes_weigh_the_fixes(command):
    rng, errors = (
        np.random.default_rng(1),
        dict(zip("G3210AB", [30, 200, 400, 1e3, 4e3, 5e3, 1e4], strict=True)),
    )
    classes = rng.choice(list(errors), 600)
    offsets = np.vectorize(errors.get, [float])(classes)[:, None] * noise(2)
    table, truth = walk(speed=1000, offsets=offsets)
    result, fine = command(table.assign(time=3600 * K, lc=classes)), classes == "G"
    assert rms(result[fine], truth[fine]) < 100
    assert rms(result, truth) < rms(table, truth) / 5


@pytest.mark.slow
def test_ais_codes(command):
    table = WALK.assign(MMSI=211000000, SOG=SINE / 2, COG=SINE, Heading=SINE, accuracy=K % 2)
    table.loc[100:110, ["lat", "lon", "SOG", "COG", "Heading"]] = [91, 181, 102.3, 360, 511]
    table.loc[200, "lon"] = 181
    assert rms(command(table), TRUTH) < 2
    result = command(table, "--columns", "SOG", "COG", "Heading")
    assert (
        np.abs(result[["SOG", "COG", "Heading"]] - np.c_[SINE / 2, SINE, SINE]).max(axis=None) < 0.1
    )


def test_words_and_fill_values_for_missing(command, capsys):
    state = pd.Series(SINE + noise() / 5, dtype=object)
    state[50:55], state[90], state[200:210] = "unavailable", "unknown", 9.969209968386869e36
    result = command(
        pd.DataFrame({"entity_id": "sensor.a", "state": state, "last_changed": WALK["time"]})
    )
    assert np.abs(result["state"] - SINE).max() < 0.3
    summary = capsys.readouterr().out
    assert "5 cells that say 'unavailable'" in summary
    assert "9.96921e+36 in state was taken as missing (10 rows)" in summary


PATH = 300 + 80 * np.c_[np.sin(K / 40), np.cos(K / 55)]


@pytest.mark.parametrize(
    ("columns", "missed"),
    [
        ("wrist_x,wrist_y,wrist_c", 0),
        ("wrist.x,wrist.y,wrist.score", -1),
        ("x4,y4,c4", 0),
        ("wrist_x,wrist_y", 0),
    ],
)
def test_missed_keypoints_are_bridged(command, columns, missed):
    columns = columns.split(",")
    values = np.c_[PATH + 2 * noise(2), 0.8 + noise() / 20][:, : len(columns)]
    values[200:214] = missed
    table = pd.DataFrame(values, columns=columns)
    result = command(table)
    assert np.abs(result[columns[:2]] - PATH).max(axis=None) < 4
    assert as_text()[columns[2:]].equals(as_text("in.csv")[columns[2:]])


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_deeplabcut_with_odd_likelihoods(command, capsys, kind):
    values = np.c_[PATH + 2 * noise(2), np.full(600, 0.95)]
    values[200:214], values[5, 2] = -1, 1.02
    levels = {"scorer": ["net"], "bodyparts": ["nose"], "coords": ["x", "y", "likelihood"]}
    table = pd.DataFrame(values, columns=pd.MultiIndex.from_product(levels.values(), names=levels))
    table.to_excel(book := io.BytesIO())
    result = command(table.to_csv() if kind == "csv" else book.getvalue(), name=f"in.{kind}")
    assert np.abs(result[["nose_x", "nose_y"]] - PATH).max(axis=None) < 4
    assert_close(result["nose_likelihood"], values[:, 2])
    assert "weighted by nose_likelihood, and 14 below" in capsys.readouterr().out


def test_a_campbell_logger(command, capsys):
    head = '"TOA5","mast","CR1000","1234","Std.32","CPU:a.CR1","567","Table1"\n'
    head += '"TIMESTAMP","RECORD","AirT_Avg"\n"TS","RN","Deg C"\n"","","Avg"\n'
    values = (SINE + noise() / 5).round(2).astype(object)
    values[[7, 8, 9]] = '"NAN"', '"INF"', -7999
    times = WALK["time"].dt.strftime('"%F %T"')
    result = command(
        head + "".join(f"{t},{k},{v}\n" for t, k, v in zip(times, K, values, strict=True))
    )
    assert np.abs(result["AirT_Avg"] - SINE).max() < 0.3
    assert as_text()["RECORD"].tolist() == [*map(str, K)]
    assert re.search(r"standard deviation 0\.(19|2)\d* Deg C", capsys.readouterr().out)


@pytest.mark.slow
def test_quaternions_whose_sign_flips():
    truth = Rotation.from_rotvec(np.c_[K / 40, np.sin(K / 50), 0 * K])
    measured = Rotation.from_rotvec(np.radians(1.2) * noise(3)) * truth
    q = measured.as_quat(canonical=True)
    result = vbs.smooth_table(pd.DataFrame(q, columns=["qx", "qy", "qz", "qw"])).iloc[:, :4]
    errors = [(found * truth.inv()).magnitude() for found in (Rotation.from_quat(result), measured)]
    assert rmse(errors[0], 0) < rmse(errors[1], 0) / 2
    assert_close(np.linalg.norm(result, axis=1), 1)
    assert (np.sum(result * q, axis=1) > 0.99).all()


def test_ten_fixes_to_a_stamp(command):
    table, truth = walk(speed=3)
    table["time"] = (walks.START + pd.to_timedelta((K + 4) / 10, "s")).floor("s")
    command(walks.gpx(table, cuts=()), "-o", "in_smoothed.csv", name="in.gpx")
    assert rms(pd.read_csv("in_smoothed.csv"), truth) < rms(table, truth) / 2


@pytest.mark.parametrize("rate", [1.5, 2, 7.3])
def test_a_coarse_clock_is_told_from_repeated_measurements(rate):
    times, errors = K / rate, noise(1) / 20
    spread = ticks.spread_within_ticks(np.floor(times), times[:, None] + errors)
    assert np.std((spread - times)[40:-40]) < 0.1 / rate
    assert ticks.spread_within_ticks(np.floor(times), np.floor(times)[:, None] + errors) is None


@pytest.mark.slow
def test_noisy_heights_are_smoothed(command, capsys):
    heights = 500 + 58.5 * (1 - np.cos(2 * np.pi * K / 599)) + 1.5 * noise()
    command(WALK.assign(ele=heights), "-o", "raw.gpx", "--columns", "lat", "lon")
    command(Path("raw.gpx").read_text(), name="in.gpx")
    for name, least, most in (("raw.gpx", 450, 700), ("in_smoothed.gpx", 110, 140)):
        points = gpxpy.parse(Path(name).read_text()).tracks[0].segments[0].points
        assert least < np.diff([point.elevation for point in points]).clip(0).sum() < most
    assert "Ascent    ele: 11" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "style"), [("Position", "{},{}"), ("geometry", "POINT ({1} {0})")]
)
def test_a_place_in_one_column(command, name, style):
    places = [style.format(*row) for row in WALK[["lat", "lon"]].to_numpy()]
    assert rms(command(pd.DataFrame({"UTC": WALK["time"], name: places})), TRUTH) < 2


def test_a_logger_that_repeats_each_fix(command):
    held = WALK.iloc[K // 3].set_axis(["locationTimestamp_since1970(s)", "lat", "lon"], axis=1)
    result = command(held.assign(loggingTime=K / 3))
    assert misses(result, TRUTH[K // 3]).mean() < 1.5


@pytest.mark.parametrize("write", [walks.fit, walks.tcx])
def test_a_watch(command, write):
    result = command(write(WALK), name=f"in.{write.__name__}")
    assert rms(result, TRUTH) < 2
    assert (pd.to_datetime(result["time"]) == WALK["time"]).all()
    assert result["heart_rate"].tolist() == (90 + K % 9).tolist()
    assert_close(result["ele"].mean(), 513, 1e-3)
