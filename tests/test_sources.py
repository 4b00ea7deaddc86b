"""Names stay with their columns, things stay apart, and a source's word on its values counts."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
import walks
from cases import assert_close
from prepared import prepared, values_of
from walks import rms, sentence, walk

from jaxvbs._cli.main import main
from jaxvbs._io.files.limits import Limit
from jaxvbs._io.files.nmea import read_nmea

K = np.arange(600)
WALK, TRUTH = walk()
NOISE = np.random.default_rng(0).normal(size=(3, 600))
BAD = (K >= 200) & (K < 260)


@pytest.mark.parametrize("end", [",", ""], ids=["empty cells", "short rows"])
def test_a_first_column_named_hash(tmp_path, end):
    head = '"Plot Title: pond"\n"#","Date Time, GMT-05:00","Temp, °F","Lux","Stopped"\n'
    rows = [f"{k + 1},07/19/18 10:{k:02}:00 AM,{68 + k / 8},{k % 7}.5{end}\n" for k in range(30)]
    table, _ = prepared(tmp_path, (head + "".join(rows)).encode("cp1252"))
    assert values_of(table).iloc[1].to_dict() == {"Temp, °F": 68.125, "Lux": 1.5}
    assert table.times[1] == 60


def test_a_hash_that_may_be_either_is_refused(tmp_path):
    with pytest.raises(ValueError, match="'#' may mark it or name the first column"):
        prepared(tmp_path, "#,a,b\n" + "".join(f"{k},{k}.5\n" for k in range(9)))


def test_a_hemisphere_is_no_unit(tmp_path):
    table, _ = prepared(tmp_path, "t,LATITUDE N/S,LONGITUDE E/W\n0,33.9S,070.6W\n1,33.8S,070.5W\n")
    assert values_of(table).iloc[0].tolist() == [-33.9, -70.6]


def test_a_header_with_a_tag_of_its_own(tmp_path):
    head = "$FLYS,1\n$VAR,DEVICE_ID,003e\n$COL,GNSS,time,lat,lon,hMSL,velN,hAcc,numSV\n"
    head += "$UNIT,GNSS,,deg,deg,m,m/s,m,\n$DATA\n"
    rows = "".join(
        f"$GNSS,{t:%FT%TZ},{a},{b},630.{t.second},1.5,4.5,9\n" for t, a, b in WALK.values
    )
    table, notes = prepared(tmp_path, head + rows)
    assert list(values_of(table)) == ["lat", "lon", "hMSL"]
    assert_close(values_of(table)[["lat", "lon"]], WALK[["lat", "lon"]], 1e-12)
    assert table.units[table.columns[2]] == "m"
    assert "weighted by hAcc" in notes
    with pytest.raises(ValueError, match="2 tables: GNSS, BARO"):
        prepared(tmp_path, head.replace("$DATA", "$COL,BARO,time,pressure\n$DATA") + rows)


@pytest.mark.parametrize(
    "things",
    [
        "temperature|pressure|voltage",
        "x y z",
        "east north|depth",
        "ax ay az|gx gy gz|flux",
        "velN velE velD|dose",
        "x_pos y_pos|max",
        "lat lon|speed",
        "nose_x nose_y|nose",
    ],
)
def test_only_the_coordinates_of_one_thing_go_together(tmp_path, things):
    names = things.replace("|", " ").split()
    table, _ = prepared(tmp_path, pd.DataFrame(dict.fromkeys(names, NOISE[0])), "--columns", *names)
    groups = (" ".join(table.names[i] for i in signal.columns) for signal in table.signals)
    assert "|".join(groups) == things


@pytest.mark.slow
def test_a_spike_in_one_quantity_spares_the_others(command):
    data = pd.DataFrame({"t": K, "temperature": 20 + NOISE[0] / 10 + 9 * (K == 300)})
    data["voltage"] = (3.7 - K / 9000 + NOISE[1] / 1000).round(2)
    result = command(data)
    assert result.loc[300, ["temperature_outlier", "voltage_outlier"]].tolist() == [True, False]
    alone = command(data.drop(columns="voltage"))
    assert_close(result["temperature_noise_std"], alone["temperature_noise_std"], 1e-4)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("horizontalAccuracy", 4, -1),
        ("visible", "true", "false"),
        ("manually-marked-outlier", "", "TRUE"),
        ("gpsFix", 3, 0),
        ("fix", "3d", "none"),
        ("Status", "A", "V"),
        ("position_qc", 1, 4),
    ],
)
def test_fixes_that_their_source_condemns_are_missing(tmp_path, name, good, bad):
    table, notes = prepared(tmp_path, WALK.assign(**{name: np.where(BAD, bad, good)}))
    assert values_of(table).isna().all(axis=1).tolist() == BAD.tolist()
    assert f"60 rows that {name} marks as bad" in notes
    table, _ = prepared(tmp_path, WALK.assign(**{name: bad}))
    assert values_of(table).notna().all(axis=None)


def test_a_flag_speaks_of_its_own_column(tmp_path):
    data = pd.DataFrame({"t": K, "TEMP": NOISE[0], "PSAL": NOISE[1], "TEMP_QC": 1 + 3 * BAD})
    table, _ = prepared(tmp_path, data.assign(status=np.where(BAD, "V", "A")))
    assert values_of(table).isna().sum().to_dict() == {"TEMP": 60, "PSAL": 0}


@pytest.mark.parametrize(
    ("name", "good", "bad", "options"),
    [("nacp", 9, 0, ()), ("nacp", 9, 0, ("--accuracy", "nacp")), ("e", 4, -1, ("--accuracy", "e"))],
)
def test_a_stretch_of_bad_fixes_has_no_weight(command, name, good, bad, options):
    table, _ = walk(offsets=500.0 * BAD[:, None])
    assert rms(command(table.assign(**{name: np.where(BAD, bad, good)}), *options), TRUTH) < 4


@pytest.mark.slow
def test_an_aircrafts_track_and_its_time_on_the_ground(command, capsys):
    height = pd.Series(25 * K, dtype=object).where(K > 99, "ground")
    data = WALK.assign(hex="4ca7b5", alt_baro=height, track=(350 + K // 30) % 360)
    result = command(data)
    assert result["alt_baro"][:100].tolist() == ["ground"] * 100
    assert_close(result["alt_baro"][100:].astype(float), 25 * K[100:], 1e-3)
    assert "tracks" not in capsys.readouterr().out
    command(data, "--columns", "track")
    assert "track was taken as an angle" in capsys.readouterr().out


def gga(time, quality=1):
    return sentence(f"GPGGA,{time},4806.0,N,01136.0,E,{quality},08,0.9,545.4,M,46.9,M,,")


def test_nmea_with_sbas_late_dates_and_stated_errors(tmp_path):
    log = gga("235959.80", 9) + sentence("GPZDA,000000.15,02,06,2024,,")
    log += sentence("GPGST,235959.80,1,5,2,0,3.0,4.0,6") + gga("000000.80", 9)
    table, notes = prepared(tmp_path, log)
    assert "weighted by hdop" in notes
    assert table.numbers[table.names.index("accuracy")][0] == 5
    assert table.times.tolist() == [0, 1]
    assert read_nmea(log.encode(), Limit()).cells["time"].iloc[0][:21] == "2024-06-01T23:59:59.8"


def test_a_fit_file_that_was_never_closed(tmp_path):
    whole = walks.fit(WALK[:20])
    for end in (-2, None):
        table, notes = prepared(tmp_path, whole[:4] + bytes(4) + whole[8:end])
        assert_close(values_of(table)[["lat", "lon"]], WALK[["lat", "lon"]][:20], 1e-8)
        assert "ends early" in notes


@pytest.mark.parametrize("end", ["", ".1234567Z", ".5+02:00"])
def test_any_time_that_tcx_allows(tmp_path, end):
    table, _ = prepared(tmp_path, walks.tcx(WALK[:20]).replace("Z</Time>", f"{end}</Time>"))
    assert_close(table.times - table.times[0], K[:20])


def filtered(monkeypatch, capfd, data):
    content = io.BytesIO(data.to_csv(index=False).encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(content))
    assert main(["filter"]) == 0
    return pd.read_csv(io.StringIO(capfd.readouterr().out))


@pytest.mark.slow
@pytest.mark.usefixtures("command")
def test_live_rates_are_true_north_and_east(monkeypatch, capfd):
    data = pd.DataFrame({"t": 15 * K, "lat": 60.0, "lon": K / 15, "visible": K != 598})
    data.loc[598, "lat"] = 61
    last = filtered(monkeypatch, capfd, data).iloc[-1]
    assert np.abs(last[["lat_rate", "lon_rate"]] - [0, 248]).max() < 1.5


@pytest.mark.usefixtures("command", "optimised")
def test_live_quantities_stand_alone(monkeypatch, capfd):
    data = pd.DataFrame({"t": K, "a": NOISE[0] + 90 * (K == 50), "b": NOISE[1]})[:60]
    both, alone = (filtered(monkeypatch, capfd, part) for part in (data, data[["t", "b"]]))
    assert_close(both[["b", "b_std"]][1:], alone[["b", "b_std"]][1:])
