"""Every test points both servers at loopback, so none can reach the network."""

import json
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote_plus

import pytest
import shapely

from mmkernel.errors import InputError
from mmkernel.geo import MapSettings, load_city
from tests.sim.town import as_version_1, grid_town, lon_lat

BOX = (*lon_lat(-250, -250), *lon_lat(250, 250))


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.answer(200, json.dumps(self.server.places))

    def do_POST(self):
        query = unquote_plus(self.rfile.read(int(self.headers["Content-Length"])).decode())
        self.server.queries.append(query)
        key = "highway" if "highway" in query else "building"
        elements = [e for e in self.server.town.elements if e["type"] == "node" or key in e["tags"]]
        self.answer(*self.server.failures.get(key, (200, json.dumps({"elements": elements}))))

    def answer(self, status, body):
        status, pause = self.server.busy.pop(0) if self.server.busy else (status, None)
        self.send_response(status)
        if pause:
            self.send_header("Retry-After", pause)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(map_cache, monkeypatch):
    mock = HTTPServer(("127.0.0.1", 0), Handler)
    mock.town, mock.queries, mock.failures, mock.places, mock.pauses = grid_town(), [], {}, [], []
    mock.busy = []
    for name in ("MMKERNEL_OVERPASS_URL", "MMKERNEL_NOMINATIM_URL"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{mock.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(time, "sleep", mock.pauses.append)
    threading.Thread(target=mock.serve_forever, args=(0.01,), daemon=True).start()
    yield mock
    go_offline(mock)


def go_offline(server):
    server.shutdown()
    server.server_close()


def place(geometry):
    west, south, east, north = geometry.bounds
    return {
        "boundingbox": [south, north, west, east],
        "geojson": shapely.geometry.mapping(geometry),
        "lat": south,
        "lon": west,
        "importance": 1,
        "display_name": "Gridville",
    }


def test_a_box_is_downloaded_once(server, town_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    server.town.way([(0, 0), (100, 100)], highway="primary", tunnel="yes")
    city, from_file = load_city(MapSettings(bbox=BOX)), load_city(MapSettings(town_file))
    assert (city.edges == from_file.edges).all()
    assert (city.roads, city.buildings) == (from_file.roads, from_file.buildings)
    assert not list(tmp_path.rglob("*.json"))
    go_offline(server)
    assert load_city(MapSettings(bbox=BOX)).roads == city.roads


def test_a_place_is_found_by_name(server):
    server.places = [place(shapely.box(*BOX))]
    assert len(load_city(MapSettings(place="Gridville")).buildings) == 16


@pytest.mark.parametrize(
    ("places", "message"),
    [
        ([], "no area named"),
        ([shapely.Point(10, 50)], "no area named"),
        ([shapely.box(9, 49, 11, 51)], "km²"),
    ],
)
def test_a_place_must_be_a_district(server, places, message):
    server.places = [place(geometry) for geometry in places]
    with pytest.raises(InputError, match=message):
        load_city(MapSettings(place="Gridville"))
    assert not server.queries


def test_yuexiu_asks_for_the_papers_area(server):
    with pytest.raises(InputError, match="Yuexiu has no roads"):  # the mock's town is elsewhere
        load_city(MapSettings("yuexiu"))
    numbers = [float(word) for word in server.queries[0].split("poly:'")[1].split("'")[0].split()]
    asked = shapely.Polygon(zip(numbers[1::2], numbers[::2], strict=True))
    assert asked.contains(shapely.box(113.2613, 23.1280, 113.2770, 23.1406))
    assert asked.area < 0.03**2


@pytest.mark.parametrize("settings", [{"bbox": BOX}, {"place": "Gridville"}, {"source": "yuexiu"}])
def test_offline_fails_without_waiting_and_says_how_to_pass_a_file(server, settings):
    go_offline(server)
    with pytest.raises(InputError, match=r"out of reach.*--map FILE"):
        load_city(MapSettings(**settings))
    assert not server.pauses


@pytest.mark.parametrize("layer", ["highway", "building"])
@pytest.mark.parametrize(
    "answer",
    [
        (403, "banned"),
        (200, "<html>Log in</html>"),
        (200, "[]"),
        (200, '{"elements": [{"type": "no'),
        (200, '{"elements": [], "remark": "runtime error: timed out"}'),
    ],
)
def test_a_failed_answer_is_neither_retried_nor_cached(server, map_cache, layer, answer):
    server.failures[layer] = answer
    with pytest.raises(InputError, match=r"no usable answer.*--map FILE"):
        load_city(MapSettings(bbox=BOX))
    assert not server.pauses
    assert not map_cache.exists()


@pytest.mark.parametrize("settings", [{"bbox": BOX}, {"place": "Gridville"}])
def test_a_busy_server_is_asked_again(server, settings):
    server.places, server.busy = [place(shapely.box(*BOX))], [(429, None), (504, None)]
    assert len(load_city(MapSettings(**settings)).buildings) == 16
    assert server.pauses == [5, 15]


def test_the_servers_own_pause_is_kept_within_limits(server):
    server.busy = [(429, "7"), (429, "86400"), (429, "Sun, 06 Nov 1994 08:49:37 GMT")]
    load_city(MapSettings(bbox=BOX))
    assert server.pauses == [7, 60, 1]


@pytest.mark.parametrize("status", [429, 504])
def test_retries_come_to_an_end(server, map_cache, status):
    server.busy = [(status, "soon")] * 10
    with pytest.raises(InputError, match=rf"still busy.*{status}.*4 tries.*--map FILE"):
        load_city(MapSettings(bbox=BOX))
    assert (len(server.busy), server.pauses, map_cache.exists()) == (6, [5, 15, 30], False)


def test_a_download_of_version_1_serves_only_until_it_can_be_renewed(server, map_cache):
    city = load_city(MapSettings(bbox=BOX))
    as_version_1(map_cache, replace(city, edges=city.edges[:5]))
    server.failures["highway"] = (403, "banned")
    old = load_city(MapSettings(bbox=BOX))
    assert (len(old.edges), old.buildings) == (5, city.buildings)
    assert "closed to cars" in old.notices[0]
    server.failures.clear()
    assert len(load_city(MapSettings(bbox=BOX)).edges) == 60


def test_an_area_may_have_no_buildings(server):
    server.failures["building"] = (200, '{"elements": []}')
    assert load_city(MapSettings(bbox=BOX)).buildings == ()
