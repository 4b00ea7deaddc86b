"""Made-up walks of latitude and longitude, and the files that hold them."""

import struct

import numpy as np
import pandas as pd
import pyproj

EARTH = pyproj.Geod(ellps="WGS84")
START = pd.Timestamp("2024-06-01T08:00:00Z")


def placed(metres, origin=(48.1, 11.6)):
    """The latitude and longitude of offsets to the north and east."""
    lat, lon = np.broadcast_to(np.array(origin)[:, None], (2, len(metres)))
    azimuth = np.degrees(np.arctan2(metres[:, 1], metres[:, 0]))
    return np.c_[EARTH.fwd(lon, lat, azimuth, np.hypot(*metres.T))[1::-1]]


def walk(seed=0, speed=1.4, origin=(48.1, 11.6), offsets=0):
    """600 fixes, one a second, with 4 m of noise on each axis: a table, and the true places."""
    rng = np.random.default_rng(seed)
    heading = 1.5 + np.cumsum(0.03 * rng.normal(size=600))
    path = np.cumsum(np.c_[speed * np.cos(heading), speed * np.sin(heading)], axis=0)
    lat, lon = placed(path + offsets + 4 * rng.normal(size=path.shape), origin).T
    times = START + pd.to_timedelta(np.arange(600), "s")
    return pd.DataFrame({"time": times, "lat": lat, "lon": lon}), placed(path, origin)


def misses(table, truth):
    """In metres."""
    lat, lon = (np.asarray(table[name], float) for name in ("lat", "lon"))
    return EARTH.inv(lon, lat, truth[:, 1], truth[:, 0])[2]


def rms(table, truth):
    return np.sqrt(np.mean(misses(table, truth) ** 2))


def gpx(table, cuts=(300,), name="Morning &amp; &lt;b&gt;café"):
    """As a watch writes it."""
    points = [
        f'<trkpt lat="{row.lat:.7f}" lon="{row.lon:.7f}"><ele>51{k % 7}.0</ele>'
        f"<time>{row.time:%Y-%m-%dT%H:%M:%SZ}</time>"
        f"<extensions><w:body><w:hr>{90 + k % 9}</w:hr></w:body></extensions></trkpt>\n"
        + "</trkseg><trkseg>"
        * (k + 1 in cuts)
        for k, row in enumerate(table.itertuples())
    ]
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1" '
        'xmlns:w="urn:example:watch" version="1.1" creator="a watch">\n<!-- a remark -->\n'
        '<wpt lat="1.5" lon="2.5"><name><![CDATA[a & b]]></name></wpt>\n'
        f"<trk><name>{name}</name><trkseg>\n{''.join(points)}</trkseg></trk></gpx>\n"
    )


def nmea(table, kinds=("GGA", "RMC")):
    def angle(value, width, signs):
        degrees, minutes = divmod(abs(value) * 60, 60)
        return f"{degrees:0{width}.0f}{minutes:09.6f},{signs[int(value < 0)]}"

    lines = []
    for row in table.itertuples():
        place, time = (
            f"{angle(row.lat, 2, 'NS')},{angle(row.lon, 3, 'EW')}",
            f"{row.time:%H%M%S}.00",
        )
        bodies = {
            "GGA": f"GPGGA,{time},{place},1,08,0.9,545.4,M,46.9,M,,",
            "RMC": f"GNRMC,{time},A,{place},2.7,84.4,{row.time:%d%m%y},,",
        }
        for body in (*map(bodies.get, kinds), "GPGSV,1,1,00"):
            lines.append(sentence(body))
    return "".join(lines)


def sentence(body):
    return f"${body}*{np.bitwise_xor.reduce(list(body.encode())):02X}\r\n"


def fit(table):
    """A FIT file of records with a time, a place, a height and a heart rate."""

    def crc(content):
        total = 0
        for byte in content:
            total ^= byte
            for _ in range(8):
                total = total >> 1 ^ (0xA001 if total & 1 else 0)
        return struct.pack("<H", total)

    fields = [253, 4, 0x86, 0, 4, 0x85, 1, 4, 0x85, 2, 2, 0x84, 3, 1, 2]
    body = struct.pack("<BBBHB", 0x40, 0, 0, 20, 5) + bytes(fields)
    for k, row in enumerate(table.itertuples()):
        place = (round(degrees * 2**31 / 180) for degrees in (row.lat, row.lon))
        seconds = int(row.time.timestamp()) - 631065600
        body += struct.pack("<BIiiHB", 0, seconds, *place, 5 * (1010 + k % 7), 90 + k % 9)
    content = struct.pack("<BBHI4s", 12, 16, 2100, len(body), b".FIT") + body
    return content + crc(content)


def tcx(table):
    points = "".join(
        f"<Trackpoint><Time>{row.time:%Y-%m-%dT%H:%M:%SZ}</Time><Position>"
        f"<LatitudeDegrees>{row.lat}</LatitudeDegrees><LongitudeDegrees>{row.lon}</LongitudeDegrees>"
        f"</Position><AltitudeMeters>51{k % 7}</AltitudeMeters>"
        f"<HeartRateBpm><Value>{90 + k % 9}</Value></HeartRateBpm></Trackpoint>"
        for k, row in enumerate(table.itertuples())
    )
    return (
        '<?xml version="1.0"?><TrainingCenterDatabase '
        'xmlns="http://www.garmin.com/xmlschemas/TrainingCenterDatabase/v2"><Activities>'
        f'<Activity Sport="Running"><Lap><Track>{points}</Track></Lap></Activity>'
        "</Activities></TrainingCenterDatabase>"
    )
