"""What the field's devices and programs write: names of columns, codes, flags and headers.

This module holds only data, which `names.py`, `codes.py`, `flags.py` and the readers of files
apply. To support another program, add an entry to `PROGRAMS`.

A list of names is one string, with commas between them. Names match in any letter case and under
any separator, and some may follow a stem, as in `nose_score`. Each name gives its column a role:

    time, fix time        The time of the row, and the time at which its place was measured.
    frame                 A count of video frames, which is the time if there is no other.
    latitude, longitude   Degrees on Earth.
    place                 Both of them in one column.
    height                It is smoothed along with a place on Earth.
    heading               An angle that wraps.
    angle                 An angle that wraps only if it is seen to jump by a turn.
    speed, turn           A speed and a rate of turn, which some programs have codes for.
    accuracy, dilution    The size of a measurement's error, and a factor of it such as the HDOP.
    vertical accuracy     The same for a height.
    class                 A label that stands for an error, by the program's `classes`.
    confidence            A detector's score, which is higher for a better measurement.
    short confidence      One letter, which is a confidence only beside a point's coordinates.
    identity              It may tell tracks apart.
    label                 A counter, a code or a flag, which measures nothing.
"""

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple, Never

_EMPTY: Mapping[str, Never] = MappingProxyType({})


class Convention(NamedTuple):
    """What one program, or one standard, writes.

    Its names are recognised in every table. Its codes, words and homonyms would misread the tables
    of others, so they hold only where `evident_by` shows that this program wrote the table.

    Attributes:
        names: For each role, the names of its columns.
        codes: For a role, the numbers that mean "not available". Those of "any" hold for all roles.
        evident_by: Names, one of which must end the name of some column. If there are none, the
            codes, words and homonyms hold in every table.
        classes: The error of each class of fix, in metres.
        words: What it writes in a column of numbers where it has no number, in lower case.
        homonyms: The role of each name that other programs use in another sense.
    """

    names: Mapping[str, str]
    codes: Mapping[str, tuple[float, ...]] = _EMPTY
    evident_by: str = ""
    classes: Mapping[str, float] = _EMPTY
    words: frozenset[str] = frozenset()
    homonyms: Mapping[str, str] = _EMPTY


STATES = frozenset(["ground"])
"""Words in the place of a number that say more than that it is missing, as "ground" does for an
aircraft's altitude. The output keeps them."""

PROGRAMS = {
    "any": Convention(
        {
            "time": "t, ts, time, timestamp, date, datetime, sec, secs, seconds, ms, millis, epoch,"
            "unix, utc, elapsed, year, zeit, datum, temps, tiempo, fecha, uhrzeit, micros, uptime",
            "latitude": "lat, latitude",
            "longitude": "lon, lng, long, longitude",
            "height": "ele, elevation, alt, altitude, height",
            "place": "position, location, coordinates, coords, gps, latlon, latlng, geometry",
            "heading": "heading, hdg, bearing, course, azimuth, yaw, dir, direction, wdir, compass",
            "angle": "roll, phase, angle, theta, phi, psi",
            "speed": "speed",
            "accuracy": "accuracy, hacc, eph, error radius",
            "vertical accuracy": "vertical accuracy, altitude accuracy, vacc, epv, vdop",
            "dilution": "hdop, pdop, dop",
            "confidence": "likelihood, confidence, conf, score, prob, probability, visibility",
            "identity": "id, identifier, uuid, track, trip, animal, individual, subject, tag,"
            "device, vehicle, object, particle, user, ship, bird, fish",
            "frame": "frame, frame idx, frame index, frame number, frame id",
            "label": "index, idx, row, no, n, number, sample, counter, seq, sequence, serial,"
            "checksum, chksum, crc, crc8, crc16, crc32, hash, flag, flags, status, code, mode,"
            "type, quality, qc, version, segment, lap, sats, satellites, sample count,"
            "month, day, hour, minute, weekday, doy",
        },
        # These codes of AIS are impossible values, so they need no sign of AIS.
        codes={"latitude": (91,), "heading": (511,)},
    ),
    "Movebank": Convention(
        {
            "height": "height above ellipsoid, height above msl, height raw",
            "accuracy": "accuracy estimate, location error numerical",
            "vertical accuracy": "vertical error numerical",
            "label": "satellite count, utm zone",
        }
    ),
    # Classes 3 to 1 are the bounds of the Argos manual. It gives none for the rest, which are round
    # figures from trials against GPS (Costa et al., 2010).
    "Argos": Convention(
        {
            "time": "loc date",
            "identity": "ptt, platform",
            "class": "lc, loc class, location class, loc quality, location quality",
        },
        classes={"G": 30, "3": 250, "2": 500, "1": 1500, "0": 4e3, "A": 6e3, "B": 1e4, "Z": 5e4},
    ),
    # ITU-R M.1371. Its "accuracy" is a flag, so neither of its values states an error.
    "AIS": Convention(
        {
            "time": "base date time",
            "identity": "mmsi",
            "speed": "sog",
            "heading": "cog",
            "turn": "rot, turn, rate of turn",
            "label": "imo, raim",
        },
        codes={
            "longitude": (181,),
            "speed": (102.3, 1023),
            "heading": (360, -49.6),  # the second is 360 in the US Coast Guard's signed field
            "turn": (-128, 128),
            "accuracy": (0, 1),
        },
        evident_by="mmsi",
    ),
    # OpenSky, Flightradar24 and readsb. The classes are the 95% bounds of RTCA DO-260B. Class 0
    # stands for any error above that of class 1.
    "ADS-B": Convention(
        {
            "time": "now",
            "fix time": "last pos update, time position",
            "identity": "icao, icao24, hex, callsign",
            "height": "geo altitude, alt geom, baro altitude, alt baro",
            "heading": "true track",
            "class": "nacp",
            "label": "squawk, last contact",
        },
        evident_by="icao, icao24, hex, callsign, squawk, alt baro, nacp",
        words=STATES,
        homonyms={"track": "heading"},
        classes={
            "0": 1e5,
            "1": 18520,
            "2": 7408,
            "3": 3704,
            "4": 1852,
            "5": 926,
            "6": 556,
            "7": 185,
            "8": 93,
            "9": 30,
            "10": 10,
            "11": 3,
        },
    ),
    # The confidences of DeepLabCut and SLEAP are under "any".
    "OpenPose": Convention({"short confidence": "c, p"}),
    # SensorLog and Sensor Logger pass on what iOS reports.
    "iOS loggers": Convention(
        {"time": "logging time, seconds elapsed", "fix time": "location timestamp since1970"},
        codes={"heading": (-1,), "speed": (-1,)},
        evident_by="horizontal accuracy",
    ),
    "OwnTracks": Convention({"fix time": "tst", "identity": "tid"}),
    "Home Assistant": Convention({"time": "last changed, last updated"}),
    "Campbell Scientific": Convention(
        {"time": "tmstamp", "label": "record, recnbr"},
        codes={"any": (-7999, 7999, -6999, 6999)},
        evident_by="record",
    ),
    "NDBC": Convention(
        {"heading": "mwd"}, evident_by="yy, yyyy, wspd, wvht, wtmp", words=frozenset(["mm"])
    ),
    "FLUXNET": Convention({"time": "timestamp start, timestamp end"}),
    "Columbus": Convention({"latitude": "latitude n s", "longitude": "longitude e w"}),
    "FlySight": Convention({"height": "h msl"}),
    "Garmin": Convention({"height": "enhanced altitude"}),
}

CALENDAR = {
    "year": "year, yr, yy, yyyy, y, jahr, année, annee, año, ano",
    "month": "month, mon, mo, mm, m, monat, mois, mes",
    "day": "day, dy, dd, da, d, day of month, tag, jour, día, dia",
    "day of year": "doy, day of year, yday, jday, julian day, year day, day",
    "hour": "hour, hr, hh, h, stunde, heure, hora",
    "minute": "minute, min, mn, mi, mm, m, minuto",
    "second": "second, seconds, sec, secs, ss, s, sekunde, seconde, segundo",
    "millisecond": "millisecond, milliseconds, msec, ms",
}
"""For each part of a time, the names of a column that holds it. A name such as `mm` may mean more
than one part."""

TIME_UNITS = {
    "ns": "ns, nsec, nanos, nanoseconds",
    "µs": "µs, μs, us, usec, micros, microseconds",
    "ms": "ms, msec, millis, milliseconds",
    "s": "s, sec, secs, second, seconds",
    "min": "min, mins, minutes",
    "h": "h, hr, hrs, hours",
    "days": "d, days",
}
"""For each unit of time, its spellings in the name of a column."""


class Flag(NamedTuple):
    """A kind of column in which the source marks bad values.

    Attributes:
        names: The names of such a column. They may follow a stem, as in `temp_qc`.
        bad: The values that mark a row as bad, in lower case.
        others: Its other values. If they are given, a column that holds any value outside these two
            lists is no such flag.
        of_fixes: Whether it speaks only of a place and its height.
    """

    names: str
    bad: str
    others: str | None = None
    of_fixes: bool = False


_TRUE = "true, t, yes, y, 1"
_FALSE = "false, f, no, n, 0"

FLAGS = (
    Flag("visible, valid, is valid, validity", bad=_FALSE, others=_TRUE),
    Flag(
        "manually marked outlier, algorithm marked outlier, import marked outlier",
        bad=_TRUE,
        others=_FALSE,
    ),
    # NMEA writes V for a fix that is void, and A for a valid one.
    Flag("status, valid, validity", bad="v", others="a", of_fixes=True),
    Flag("fix, fix type, fix quality, fix mode", bad="0, none, no fix, false", of_fixes=True),
    # 4 is "bad" and 9 is "missing", for QARTOD, Argo and OceanSITES alike.
    Flag("qc, qc flag, qc agg, qartod, quality flag", bad="4, 9", others="0, 1, 2, 3, 5, 6, 7, 8"),
)

QUALIFIERS = frozenset(
    re.findall(
        r"\w+",
        "gps gnss location position pos fix geo decimal eobs argos horizontal h true mag magnetic "
        "compass wind motion local utc unix epoch elapsed logging estimated",
    )
)
"""Words before a name that do not change what it means: `gps_lat` is a latitude like `lat`."""

WORDS_FOR_MISSING = frozenset(
    ["unavailable", "unknown", "not available", "no data", "nodata", "missing", "nil", "n.a.", "?"]
)
"""Words in a column of numbers that mean "missing" in any table. The summary counts them."""

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 999.25]
_INTEGER_LIMITS = [-127, 32767, -32767, -32768, 65535, 2**31 - 1, 1 - 2**31, -(2**31), 2**32 - 1]
COMMON_CODES = (*_NINES, *(-code for code in _NINES), *_INTEGER_LIMITS)
"""Numbers that mean "missing" in any column, if they lie far from its other values."""

FILL = 1e20
"""A number this large or larger is a fill value, like netCDF's 9.97e36 or the largest float32."""


class Header(NamedTuple):
    """A header of several rows, which is recognised by the first cell of each.

    Attributes:
        first_cells: The first cell of each of its rows, in lower case, or None for any.
        names: The rows whose cells are joined into the names of the columns, as in `nose_x`.
        units: The row that holds the units, if there is one.
        corner: A name for the first column, if the titles of the rows stand in the place of one.
        missing: Further cells that mean "missing" under this header.
    """

    first_cells: tuple[str | None, ...]
    names: slice
    units: int | None = None
    corner: str | None = None
    missing: frozenset[str] = frozenset()


HEADERS = (
    # DeepLabCut, for one animal and for several.
    Header(("scorer", "bodyparts", "coords"), names=slice(1, 3), corner="frame"),
    Header(("scorer", "individuals", "bodyparts", "coords"), names=slice(1, 4), corner="frame"),
    # Campbell Scientific's loggers.
    Header(
        ("toa5", None, None, None), names=slice(1, 2), units=2, missing=frozenset(["inf", "-inf"])
    ),
    Header(("toaci1", None), names=slice(1, 2)),
)
