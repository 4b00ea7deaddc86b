"""What the field's programs write. A new program is a row here.

Names match in any letter case and under any separator, and may follow a stem, as in `nose_score`.
"""

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

_NONE: Mapping = MappingProxyType({})


class Convention(NamedTuple):
    names: Mapping[str, str]  # for each role, its names, between commas
    codes: Mapping[str, tuple[float, ...]] = _NONE  # for a role, what means "not available"
    evident_by: str = ""  # names, of which the table needs one for its codes and words to hold
    classes: Mapping[str, float] = _NONE  # the error of each of its classes, in metres
    words: frozenset[str] = frozenset()  # that it writes where it has no number
    homonyms: Mapping[str, str] = _NONE  # the role of a name that others use in another sense


STATES = frozenset(["ground"])
"""Words in the place of a number that say more than that it is missing. The output keeps them."""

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
        {"latitude": (91,), "heading": (511,)},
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
        {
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
        classes=dict(
            zip(
                map(str, range(12)),
                (1e5, 18520, 7408, 3704, 1852, 926, 556, 185, 93, 30, 10, 3),
                strict=True,
            )
        ),
    ),
    "OpenPose": Convention(
        {"short confidence": "c, p"}
    ),  # DeepLabCut's and SLEAP's are under "any"
    # SensorLog and Sensor Logger pass on what iOS reports.
    "iOS loggers": Convention(
        {"time": "logging time, seconds elapsed", "fix time": "location timestamp since1970"},
        {"heading": (-1,), "speed": (-1,)},
        evident_by="horizontal accuracy",
    ),
    "OwnTracks": Convention({"fix time": "tst", "identity": "tid"}),
    "Home Assistant": Convention({"time": "last changed, last updated"}),
    "Campbell Scientific": Convention(
        {"time": "tmstamp", "label": "record, recnbr"},
        {"any": (-7999, 7999, -6999, 6999)},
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
"""The names of the parts of a time."""

TIME_UNITS = {
    "ns": "ns, nsec, nanos, nanoseconds",
    "µs": "µs, μs, us, usec, micros, microseconds",
    "ms": "ms, msec, millis, milliseconds",
    "s": "s, sec, secs, second, seconds",
    "min": "min, mins, minutes",
    "h": "h, hr, hrs, hours",
    "days": "d, days",
}
"""The spellings of each."""


class Flag(NamedTuple):
    """A column in which the source marks bad values. It may follow a stem, as in `temp_qc`."""

    names: str
    bad: str  # its values that condemn a row, in lower case
    others: str | None = None  # if given, a column with still other values is no such flag
    of_fixes: bool = False  # whether it speaks only of a place and its height


_TRUE, _FALSE = "true, t, yes, y, 1", "false, f, no, n, 0"
FLAGS = (
    Flag("visible, valid, is valid, validity", _FALSE, _TRUE),
    Flag("manually marked outlier, algorithm marked outlier, import marked outlier", _TRUE, _FALSE),
    Flag("status, valid, validity", "v", "a", of_fixes=True),  # NMEA's "void"
    Flag("fix, fix type, fix quality, fix mode", "0, none, no fix, false", of_fixes=True),
    # "Bad" and "missing", for QARTOD, Argo and OceanSITES alike.
    Flag("qc, qc flag, qc agg, qartod, quality flag", "4, 9", "0, 1, 2, 3, 5, 6, 7, 8"),
)

QUALIFIERS = frozenset(
    re.findall(
        r"\w+",
        "gps gnss location position pos fix geo decimal eobs argos horizontal h true mag magnetic "
        "compass wind motion local utc unix epoch elapsed logging estimated",
    )
)
"""Words before a name that do not change what it means."""

WORDS_FOR_MISSING = frozenset(
    ["unavailable", "unknown", "not available", "no data", "nodata", "missing", "nil", "n.a.", "?"]
)

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 999.25]
_ENDS = [-127, 32767, -32767, -32768, 65535, 2**31 - 1, 1 - 2**31, -(2**31), 2**32 - 1]
CODES = (*_NINES, *(-code for code in _NINES), *_ENDS)
"""In any column, if they lie far from its other values."""

FILL = 1e20
"""From here on it is a fill value, such as netCDF's 9.97e36 or the largest float32."""


class Header(NamedTuple):
    """The rows of a header that is known by its first cells."""

    first_cells: tuple[str | None, ...]  # None for any
    names: slice  # the rows that are joined into the names
    units: int | None = None
    corner: str | None = None  # the name of the first column, where the rows' titles stand
    missing: frozenset[str] = frozenset()


HEADERS = (
    Header(("scorer", "bodyparts", "coords"), slice(1, 3), corner="frame"),  # DeepLabCut
    Header(("scorer", "individuals", "bodyparts", "coords"), slice(1, 4), corner="frame"),
    Header(("toa5", None, None, None), slice(1, 2), 2, missing=frozenset(["inf", "-inf"])),
    Header(("toaci1", None), slice(1, 2)),
)
