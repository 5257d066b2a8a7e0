"""JSON, GeoJSON, KML, files with no header, and positions from a separate track."""

import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from pyproj import Transformer

from mmkernel.errors import InputError
from mmkernel.logs import Frame, ReadOptions, options, read_log, read_query
from tests.logs.drives import assert_alike, names, said, street

DRIVE = street(6).assign(pci=[101, 202] * 3)
ROWS = DRIVE.to_dict("records")
NUMBERED = {"time": "1", "lat": "2", "lon": "3", "station": "4", "rate": "5"}


@pytest.fixture
def file(tmp_path):
    def write(content, name="log"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def lines(items):
    return "\n".join(map(json.dumps, items))


def each(form, rows=ROWS):
    return "".join(form.format(**row) for row in rows)


def kml(body):
    spaces = 'xmlns="http://www.opengis.net/kml/2.2" xmlns:gx="http://www.google.com/kml/ext/2.2"'
    return f'<?xml version="1.0"?><kml {spaces}><Document><Folder>{body}</Folder></Document></kml>'


def gpx(rows, more=""):
    points = each(f'<trkpt lat="{{lat}}" lon="{{lon}}"><time>{{time}}Z</time>{more}</trkpt>', rows)
    return f'<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>{points}</trkseg></trk></gpx>'


def feature(row, geometry=None):
    geometry = geometry or {"type": "Point", "coordinates": [row["lon"], row["lat"], 120]}
    return {
        "type": "Feature",
        "geometry": geometry,
        "properties": {key: row[key] for key in ("time", "pci", "rsrp")},
    }


def collection(features, **more):
    return json.dumps({"type": "FeatureCollection", "features": features, **more}, indent=1)


def nested(row):
    radio = {"pci": row["pci"], "rsrp": row["rsrp"]}
    place = {"latitude": row["lat"], "longitude": row["lon"]}
    return {
        "time": row["time"],
        "payload": {"where": place, "cell": radio},
        "neighbours": [{"pci": 9, "rsrp": -120}],
    }


def short_line(row):
    return {"type": "LineString", "coordinates": [[row["lon"] + side, row["lat"]] for side in (-1e-5, 1e-5)]}


UTM = Transformer.from_crs(4326, 32632, always_xy=True).transform
POINT = "<TimeStamp><when>{time}</when></TimeStamp><Point><coordinates> {lon}, {lat},0 </coordinates></Point>"
DATA = '<Data name="PCI"><value>{pci}</value></Data><Data name="RSRP"><value>{rsrp} dBm</value></Data>'
PLACEMARKS = each(f"<Placemark>{POINT}<ExtendedData>{DATA}</ExtendedData></Placemark>")
ARRAYS = "".join(
    f'<gx:SimpleArrayData name="{name}">{each(f"<gx:value>{{{name}}}</gx:value>")}</gx:SimpleArrayData>'
    for name in ("pci", "rsrp")
)
DOCUMENTS = {
    "lines": lines(ROWS),
    "lines in UTF-16, packed": gzip.compress(lines(ROWS).replace("\n", "\r\n\r\n").encode("utf-16")),
    "lines after a topic": "\n".join(f"car/1/modem {json.dumps(row)}" for row in ROWS),
    "payloads as text": lines({"topic": "car/1", "payload": json.dumps(row)} for row in ROWS),
    "array": json.dumps(ROWS, indent=2),
    "one object after another": "".join(json.dumps(row, indent=2) for row in ROWS),
    "array under a remark": "// exported today\n" + json.dumps(ROWS, indent=2),
    "envelope": json.dumps({"app": "x", "tags": [{"a": 1}] * 9, "result": {"samples": ROWS}}),
    "keyed by id": json.dumps({f"-id{at}": row for at, row in enumerate(ROWS)}),
    "nested": lines(map(nested, ROWS)),
    "scans": lines(
        {**DRIVE.iloc[at, :3].to_dict(), "cells": [DRIVE.iloc[at, 3:].to_dict()]} for at in range(6)
    ),
    "rows": json.dumps([list(DRIVE), *(list(row.values()) for row in ROWS)]),
    "lists": json.dumps(DRIVE.to_dict("list")),
    **{way: DRIVE.to_json(orient=way) for way in ("columns", "split", "index", "table")},
    "geojson": collection(list(map(feature, ROWS))),
    "geojson lines": lines(map(feature, ROWS)),
    "geojson of stretches": collection([feature(row, short_line(row)) for row in ROWS]),
    "geojson in UTM": collection(
        [feature(row, {"type": "Point", "coordinates": UTM(row["lon"], row["lat"])}) for row in ROWS],
        crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}},
    ),
    "kml": kml(PLACEMARKS),
    "kml with a schema": kml(
        each(
            f'<Placemark>{POINT}<ExtendedData><SchemaData><SimpleData name="pci">{{pci}}</SimpleData>'
            '<SimpleData name="rsrp">{rsrp}</SimpleData></SchemaData></ExtendedData></Placemark>'
        )
    ),
    "kml with balloons": kml(
        each(
            f"<Placemark>{POINT}<description><![CDATA[<b>PCI</b>: {{pci}}<br/><table><tr><td>RSRP</td>\n"
            "<td>{rsrp}</td></tr></table>]]></description></Placemark>"
        )
    ),
    "kml track": kml(
        f"<Placemark><gx:Track>{each('<when>{time}</when>')}{each('<gx:coord>{lon} {lat} 0</gx:coord>')}"
        f"<ExtendedData><SchemaData>{ARRAYS}</SchemaData></ExtendedData></gx:Track></Placemark>"
    ),
    "gpx": gpx(ROWS, "<extensions><pci>{pci}</pci><rsrp>{rsrp}</rsrp></extensions>"),
    "a table under a line of JSON": '{"app": "x"}\n' + DRIVE.to_csv(index=False),
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_every_document_gives_the_clean_result(file, name):
    assert_alike(read_log(file(DOCUMENTS[name])), read_log(DRIVE))


def test_a_gateways_place_is_not_the_devices(file):
    def uplink(row):
        heard = [
            {"gateway_id": name, "rssi": row["rsrp"], "location": {"latitude": lat, "longitude": 11.0}}
            for name, lat in (("north", 47.01), ("south", 46.99))
        ]
        place = {"latitude": row["lat"], "longitude": row["lon"]}
        return {"received_at": row["time"], "uplink_message": {"decoded": place, "rx_metadata": heard}}

    log = read_log(file(lines(map(uplink, ROWS))))
    assert log.frame.points == {"north": (11.0, 47.01), "south": (11.0, 46.99)}
    np.testing.assert_allclose(log.position[::2], DRIVE[["lon", "lat"]], rtol=0, atol=1e-9)


def test_arrays_with_no_names_are_numbered(file):
    numbers = {role: int(number) for role, number in NUMBERED.items()}
    assert_alike(read_log(file(DRIVE.to_json(orient="values")), columns=numbers), read_log(DRIVE))


def test_a_kmz_and_what_only_decorates_it(tmp_path):
    pin = "<Placemark><name>Start</name><Point><coordinates>11,47.1</coordinates></Point></Placemark>"
    route = "<Placemark><LineString><coordinates>11,47 11.1,47</coordinates></LineString></Placemark>"
    with zipfile.ZipFile(tmp_path / "log.kmz", "w") as archive:
        archive.writestr("doc.kml", kml(pin + PLACEMARKS + route))
        archive.writestr("files/dot.png", b"")
    log = read_log(tmp_path / "log.kmz")
    assert_alike(log, read_log(DRIVE))
    assert [*log.dropped.values()] == [(1,), (8,)] and log.outages is None


def test_a_declared_code_page_and_a_kml_of_stations(file):
    mast = "<Placemark><name>Töölö</name><Point><coordinates>11,47.001</coordinates></Point></Placemark>"
    masts = file(kml(mast).replace('"1.0"', '"1.0" encoding="ISO-8859-1"').encode("latin-1"))
    log = read_log(DRIVE.assign(pci="Töölö"), stations=masts)
    assert log.frame.points == {"Töölö": (11, 47.001)} and not said(log, "--encoding")


def test_bad_lines_are_counted_and_the_rest_is_kept(file):
    log = read_log(file(lines(ROWS[:3]) + "\nconnection lost\n7\n" + lines(ROWS[3:]) + '\n{"time": {"a'))
    assert_alike(log, read_log(DRIVE))
    assert log.dropped == {"not valid JSON": (4, 9), "not a JSON object": (5,)}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (json.dumps(ROWS, indent=1)[:-20], "cut short or is not valid JSON"),
        (kml(PLACEMARKS)[:-40], "cut short"),
        ("[]", "holds no records"),
        (kml("<NetworkLink><Link><href>other.kml</href></Link></NetworkLink>"), "holds no records"),
        (
            collection([feature(ROWS[0])], crs={"type": "link", "properties": {"href": "a.wkt"}}),
            "no EPSG code",
        ),
        ('<?xml version="1.0"?><osm/>', "only KML and GPX"),
        ('[{"rate": 1, "cell": "\\ud800"}]', "half a character"),
        ("[" * 65 + "]" * 65, "nested over 64 deep"),
        (kml("<Folder>" * 64 + "</Folder>" * 64), "nested over 64 deep"),
        ('<!DOCTYPE kml [<!ENTITY a "101">]><kml>&a;</kml>', "never expanded"),
    ],
)
def test_unusable_documents_are_refused(file, content, cause):
    with pytest.raises(InputError, match=cause):
        read_log(file(content))


def test_a_document_has_a_limit_of_its_own(file, monkeypatch):
    monkeypatch.setattr(options, "MAX_DOCUMENT_BYTES", 200)
    with pytest.raises(InputError, match="the limit is 200"):
        read_log(file(DOCUMENTS["kml"]))


KEYS = st.sampled_from(
    ["rsrp", "type", "features", "geometry", "properties", "coordinates", "columns", "data", "0"]
)
LEAVES = st.none() | st.floats() | st.sampled_from(["Feature", "Point", "Polygon", "", -80])


@given(
    st.recursive(
        LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=12
    )
)
def test_any_json_is_read_or_refused_on_one_line(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "any.json"
    for document in (
        value,
        [value],
        {"features": [{"type": "Feature", "geometry": value, "properties": value}]},
    ):
        path.write_text(json.dumps(document))
        try:
            assert np.isfinite(read_log(path).rewards).all()
        except InputError as error:
            assert "\n" not in str(error)


@pytest.mark.parametrize("title", ["", "# my logger\n"])
@pytest.mark.parametrize("more", [{}, {"a": "LTE", "b": "car", "c": "home", "d": "ok", "e": "cell", "f": 5}])
def test_columns_by_number_where_there_is_no_header(file, title, more):
    path = file(title + DRIVE.assign(**more).to_csv(index=False, header=False))
    with pytest.raises(InputError, match=r"no row of column names.*4='101'.*--column rate="):
        read_log(path)
    log = read_log(path, columns=NUMBERED)
    assert_alike(log, read_log(DRIVE))
    frame = Frame.from_dict(log.frame.to_dict())
    assert_alike(read_log(path, frame=frame), log)
    assert names(read_query(file(DRIVE.to_csv(index=False), "query"), frame)) == names(log)


def test_numbers_that_are_names_stay_names(file):
    path = file(DRIVE.set_axis(range(5), axis=1).to_csv(index=False))
    assert read_log(path, columns={"rate": "4"}).rewards.tolist() == DRIVE.rsrp.tolist()


@pytest.mark.parametrize("lon", [11.0, 179.999])
def test_a_track_is_joined_by_time(file, lon):
    drive = street(40, lon=lon)
    modem, fixes = drive.drop(columns=["lat", "lon"]), drive[::3].to_dict("records")
    tracks = (
        file(gpx(fixes), "gpx"),
        drive[["time", "lat", "lon"]],
        [drive[20:], file(lines(fixes[:8]), "json")],
    )
    for track in tracks:
        assert_alike(read_log(modem, track=track), read_log(drive), metres=0.01)
    assert_alike(read_log(modem.assign(time=modem.time.str[11:], x=1, y=2), track=drive), read_log(drive))


def test_rows_beyond_the_track_or_in_its_gaps_are_counted():
    drive = street(100)
    track = drive.drop(range(20, 60))[:-5].assign(lat=lambda own: own.lat.mask(own.index == 70, 50))
    log = read_log(drive.drop(columns=["lat", "lon"]), track=track)
    assert log.dropped == {"the track has no position at that time": (*range(22, 60), *range(97, 101))}
    assert np.ptp(log.position[:, 1]) < 1e-3


def test_clocks_in_different_zones_are_named_with_their_offset():
    drive = street()
    local = drive.drop(columns=["lat", "lon"]).assign(time=drive.time.str.replace(" 10:", " 12:"))
    with pytest.raises(InputError, match=r"12:00:00.*10:00:00.*--track-offset-s 7200"):
        read_log(local, track=drive)
    assert_alike(read_log(local, track=drive, options=ReadOptions(track_offset_s=7200)), read_log(drive))
    with pytest.raises(InputError, match="--column time=NAME"):
        read_log(local.drop(columns="time"), track=drive)
    with pytest.raises(InputError, match="needs times"):
        read_log(local, track=drive.drop(columns="time"))


def test_each_vehicle_takes_its_own_track():
    both = pd.concat([street().assign(car="a"), street(lat=47.1).assign(car="b")])
    modems = both.drop(columns=["lat", "lon"])
    assert_alike(read_log(modems, track=both), read_log(both))
    with pytest.raises(InputError, match="several places at once"):
        read_log(modems, track=both.drop(columns="car"))
