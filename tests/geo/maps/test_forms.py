"""One town in each of the forms that Overpass prints, as XML and as JSON."""

import json
import lzma
import random
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pytest
import shapely

from mmkernel.errors import InputError
from mmkernel.geo import MapSettings, load_city
from tests.sim.town import Town, lon_lat, square

pytestmark = pytest.mark.usefixtures("map_cache")
BOX_KEYS = ("minlon", "minlat", "maxlon", "maxlat")


def elements():
    town = Town()
    town.way([(0, 0), (100, 0), (100, 100)], highway="primary")
    town.way([(0, 0), (0, 100), (100, 100)], highway="residential", oneway="yes")
    town.building(50, -30, side=20, height="9")
    outer = square(50, 50, 60)
    rings = [
        (town.way(outer[:3]), "outer"),
        (town.way(outer[2:]), "outer"),
        (town.way(square(50, 50, 20)), "inner"),
    ]
    town.multipolygon(rings, building="yes", height="30")
    return town.elements


def without(item, *keys):
    return {key: value for key, value in item.items() if key not in keys}


def with_geometry(items):
    by_id = {item["id"]: item for item in items}

    def line(way):
        return [without(by_id[node], "type", "id") for node in by_id[way]["nodes"]]

    box = dict(zip(BOX_KEYS, (*lon_lat(0, 0), *lon_lat(1, 1)), strict=True))
    for item in items:
        if item["type"] == "relation":
            yield {
                **item,
                "bounds": box,
                "members": [{**m, "geometry": line(m["ref"])} for m in item["members"]],
            }
        elif item.get("tags"):
            yield {**item, "bounds": box, "geometry": line(item["id"])}


def centred(items):
    return [item if item["type"] == "node" else {**item, "center": {"lat": 50, "lon": 10}} for item in items]


def tagged(items):
    return [item for item in items if item.get("tags")]


def skeleton(items):
    return [without(item, "tags") for item in items]


FORMS = {
    "body": list,
    "meta": lambda items: [{**item, "version": 2, "user": "x"} for item in items],
    "shuffled": lambda items: random.Random(0).sample(items, len(items)),
    "body, then skel": lambda items: tagged(items) + skeleton(items),
    "skel, then tags": lambda items: (
        skeleton(items) + [without(i, "nodes", "members", "lon", "lat") for i in items]
    ),
    "center, with nodes": centred,
    "geom": with_geometry,
    "geom, without node ids": lambda items: [without(item, "nodes") for item in with_geometry(items)],
}


def as_json(items, **header):
    return json.dumps({"elements": list(items), **header}).encode()


def as_xml(items, **header):
    def add(parent, kind, item):
        plain = {key: str(value) for key, value in item.items() if not isinstance(value, list | dict)}
        element = SubElement(parent, kind, plain if kind == "member" else without(plain, "type"))
        for key in {"bounds", "center"} & set(item):
            add(element, key, item[key])
        refs, points = [{"ref": ref} for ref in item.get("nodes", ())], item.get("geometry", ())
        for at in range(max(len(refs), len(points))):
            add(element, "nd", {**(refs[at] if refs else {}), **((points[at] or {}) if points else {})})
        for member in item.get("members", ()):
            add(element, "member", member)
        element.extend(Element("tag", k=key, v=value) for key, value in item.get("tags", {}).items())

    root = Element("osm")
    for item in items:
        add(root, item["type"], item)
    if "bounds" in header:
        add(root, "bounds", header["bounds"])
    if "remark" in header:
        SubElement(root, "remark").text = header["remark"]
    return tostring(root)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "export").write_bytes(content)
        return load_city(MapSettings(str(tmp_path / "export")))

    return read


@pytest.fixture(params=[as_xml, as_json])
def written(request):
    return request.param


def assert_whole(city):
    assert (len(city.edges), city.notices) == (6, ())
    assert shapely.length(city.roads).sum() == pytest.approx(400, rel=1e-3)
    found = sorted(zip(city.heights_m, shapely.area(city.buildings), strict=True))
    np.testing.assert_allclose(found, [(9, 400), (30, 3200)], rtol=2e-3)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_town(read, written, form):
    assert_whole(read(written(FORMS[form](elements()))))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_encodings_and_xz(read, written, encoding):
    assert_whole(read(lzma.compress(("\n" + written(elements()).decode()).encode(encoding))))


def test_a_name_in_a_code_page_does_no_harm(read, written):
    assert_whole(read(written(elements(), remark="NAME").replace(b"NAME", "Töölö".encode("cp1252"))))


def test_geojson(read):
    def feature(geometry, **tags):
        shape = shapely.transform(geometry, lambda points: np.column_stack(lon_lat(*points.T)))
        return {"properties": tags, "geometry": shapely.geometry.mapping(shape)}

    features = [
        feature(shapely.LineString([(0, 0), (100, 0), (100, 100)]), highway="primary", oneway=None),
        feature(shapely.MultiLineString([[(0, 0), (0, 100), (100, 100)]]), highway="primary", oneway="yes"),
        feature(shapely.Polygon(square(50, -30, 20)), building="yes", height=9),
        feature(shapely.Polygon(square(50, 50, 60), [square(50, 50, 20)]), building="yes", height="30"),
        feature(shapely.Point(0, 0), highway="traffic_signals"),
    ]
    assert_whole(read(json.dumps({"type": "FeatureCollection", "features": features}).encode()))


def test_bounds_count_wherever_they_stand(read, written):
    bounds = dict(zip(BOX_KEYS, (*lon_lat(-10, -50), *lon_lat(110, 50)), strict=True))
    assert len(read(written(elements(), bounds=bounds)).edges) == 2


def test_geometry_clipped_to_a_box_has_holes(read, written):
    items = list(with_geometry(elements()))
    items[0]["geometry"][1] = None
    assert len(read(written(items)).edges) == 2


def test_only_an_error_in_a_remark_refuses_the_answer(read, written):
    assert_whole(read(written(elements(), remark="runtime remark: Timeout is 180")))
    with pytest.raises(InputError, match=r"incomplete.*out of memory"):
        read(written(elements(), remark="runtime error: Query run out of memory"))


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (skeleton, "no tags"),
        (lambda items: centred(tagged(items)), "streets have no coordinates"),
        (
            lambda items: [*list(with_geometry(items))[:2], *centred(tagged(items))],
            "buildings have no coordinates",
        ),
    ],
)
def test_a_form_that_lacks_the_shapes_names_the_query(read, written, form, message):
    with pytest.raises(InputError, match=f"{message}.*out geom"):
        read(written(form(elements())))
