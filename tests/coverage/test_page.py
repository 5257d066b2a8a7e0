"""``coverage.html`` in a real browser that is offline."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import shapely
from playwright.sync_api import sync_playwright
from scipy.stats import norm

from mmkernel import read_log
from mmkernel.coverage import coverage_map, style
from mmkernel.coverage.page import write_page
from mmkernel.geo import Streets
from tests.coverage.drives import PARAMS, POWERS, dead_street, read

NAMES = ("</script><b id=made>west</b> {{data}}", "<img id=made src=east.png> &amp; 北")


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def show(browser, tmp_path):
    """Opens a map's page. The test fails if the page then complains, or asks for any other file."""
    path, faults, asked = tmp_path / "coverage.html", [], []
    page = browser.new_page(offline=True, viewport={"width": 1100, "height": 700})
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: asked.append(request.url))

    def opened(result):
        write_page(result, path)
        page.goto(path.as_uri())
        return page

    yield opened
    page.close()
    assert (faults, asked) == ([], [path.as_uri()])


def on_screen(page, point_m):
    """The pixel of a point of the map's plane, as Leaflet has it."""
    at = page.evaluate("([east, north]) => map.latLngToContainerPoint([north, east])", list(point_m))
    box = page.locator("#map").bounding_box()
    return box["x"] + at["x"], box["y"] + at["y"]


def readout(page, pixel):
    page.mouse.move(*pixel)
    names, values = (page.locator(f"#readout {tag}").all_text_contents() for tag in ("dt", "dd"))
    return dict(zip(names, values, strict=True))


def colour(page, pixel):
    """That of the tile under a pixel."""
    return page.evaluate(
        """([x, y]) => {
          for (const tile of document.querySelectorAll("canvas.leaflet-tile")) {
            const box = tile.getBoundingClientRect();
            const [u, v] = [(x - box.x) / box.width, (y - box.y) / box.height];
            if (u >= 0 && u < 1 && v >= 0 && v < 1)
              return [...tile.getContext("2d").getImageData(u * tile.width, v * tile.height, 1, 1).data];
          }
        }""",
        list(pixel),
    )


def test_each_layer_and_the_pointer_show_the_maps_values(show):
    result = coverage_map(PARAMS, read(origin=(24.9, 60.2)), thresholds=[80])
    page, cells = show(result), result.cells
    at = np.argmin(np.abs(cells.mean - 80) + 100 * (cells.gap_m > 5))
    pixel = on_screen(page, result.grid.centres_m(cells.number)[at])
    chance, said = norm.sf(80, cells.mean[at], cells.std[at]), readout(page, pixel)
    assert said["Best station"] == result.station_names[cells.station[at]]
    assert [float(said["Mean"]), float(said["Std"])] == pytest.approx([cells.mean[at], cells.std[at]], 1e-3)
    assert said["≥ 80"] == f"{chance:.0%}"
    lon, lat = result.grid.centres(cells.number)[at]
    assert [float(part[:-2]) for part in said["Place"].split()] == pytest.approx([lat, lon], abs=3e-5)

    for layer, expected in {
        "Uncertainty": style.std_scale(result).to_rgba(cells.std[at]),
        "Best station": style.best_stations(result)[1][cells.station[at]],
        "Probability of ≥ 80": style.PROBABILITY.to_rgba(chance),
        "Mean": style.reward_scale(result).to_rgba(cells.mean[at]),
    }.items():
        page.get_by_label(layer, exact=True).check()
        assert colour(page, pixel)[:3] == pytest.approx(255 * np.array(expected[:3]), abs=6), layer

    page.get_by_label("Measurements").check()
    best = result.drive.rewards.argmax()
    pixel = on_screen(page, result.drive.points_m[best])
    assert readout(page, pixel)["Measured"].startswith(f"{result.drive.rewards[best]:.4g} from")
    assert colour(page, pixel) == pytest.approx(
        255 * np.array(style.reward_scale(result).to_rgba(100)), abs=6
    )


def test_it_pans_and_zooms_and_shows_outages_and_unknown_ground(show):
    result = coverage_map(POWERS, read_log(dead_street()))
    page = show(result)
    x, y = on_screen(page, (0, 0))
    assert readout(page, (x, y))["Coverage"] == "No service"
    assert readout(page, on_screen(page, (0, 150)))["Coverage"] == "Unknown"
    assert readout(page, on_screen(page, (200, 0)))["Mean"].endswith(" dBm")

    page.mouse.down()
    page.mouse.move(x, y + 50, steps=3)
    assert on_screen(page, (200, 0)) == pytest.approx((x, y + 50), abs=2)
    page.mouse.up()
    zoom, scale = page.evaluate("map.getZoom()"), page.locator(".leaflet-control-scale-line")
    before = scale.text_content()
    page.get_by_title("Zoom in").click()
    page.wait_for_function("zoom => map.getZoom() === zoom + 1", arg=zoom)
    scale.filter(has_not_text=before).wait_for()


def test_names_stay_text_and_streets_are_credited(show):
    result = coverage_map(PARAMS, read(NAMES))
    road, block = shapely.LineString([(-100, 0), (100, 0)]), shapely.box(0, 25, 30, 35)
    streets = Streets(np.array([road]), np.array([block]), np.array([9.0]))
    page = show(replace(result, reward_name=NAMES[0], streets=streets))
    page.get_by_label("Best station").check()
    assert set(page.locator("#legend li").all_text_contents()) == set(NAMES)
    pixel = on_screen(page, result.grid.plane.metres(np.array(result.masts[NAMES[1]])))
    readout(page, pixel)
    assert page.locator(".leaflet-tooltip").text_content() == f"Mast: {NAMES[1]}"
    assert readout(page, (pixel[0], pixel[1] + 30))["Best station"] == NAMES[1]
    assert NAMES[0] in page.title()
    assert page.locator("#made").count() == 0
    assert "© OpenStreetMap contributors" in page.locator(".leaflet-control-attribution").text_content()
