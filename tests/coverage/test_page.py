"""``coverage.html`` in a real browser that is offline."""

import io
import os
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
from PIL import Image
from playwright.sync_api import sync_playwright
from scipy.stats import norm

from mmkernel import read_log
from mmkernel.coverage import coverage_map, style
from mmkernel.coverage.page import write_page
from mmkernel.geo import Streets
from tests.coverage.drives import PARAMS, POWERS, dead_street, drive, read

NAMES = ("</script><b id=made>west</b> {{data}}", "<img id=made src=east.png> &amp; 北")
DESKTOP = {"viewport": {"width": 1100, "height": 700}}
PHONE = {"viewport": {"width": 360, "height": 640}, "has_touch": True, "is_mobile": True}
at_both_sizes = pytest.mark.parametrize("screen", [DESKTOP, PHONE], ids=["desktop", "phone"])


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def screen():
    return DESKTOP


@pytest.fixture(scope="module")
def street_map():
    """With streets, whose credit is long."""
    road, block = shapely.LineString([(-100, 0), (100, 0)]), shapely.box(0, 25, 30, 35)
    streets = Streets(np.array([road]), np.array([block]), np.array([9.0]))
    return replace(coverage_map(PARAMS, read(), thresholds=[70, 80]), streets=streets)


@pytest.fixture
def show(browser, screen, tmp_path):
    """Opens a map's page. The test fails if the page then complains, or asks for any other file."""
    path, faults, asked = tmp_path / "coverage.html", [], []
    page = browser.new_page(offline=True, **screen)
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: asked.append(request.url))

    def opened(result):
        write_page(result, path)
        page.goto(path.as_uri())
        return page

    yield opened
    page.close()
    assert (faults, set(asked)) == ([], {path.as_uri()})


def on_screen(page, point_m):
    """The pixel of a point of the map's plane, as Leaflet has it."""
    at = page.evaluate("([east, north]) => map.latLngToContainerPoint([north, east])", list(point_m))
    box = page.locator("#map").bounding_box()
    return box["x"] + at["x"], box["y"] + at["y"]


def readout(page, pixel):
    page.mouse.move(*pixel)
    return reading(page)


def reading(page):
    names, values = (page.locator(f"#readout {tag}").all_text_contents() for tag in ("dt", "dd"))
    return dict(zip(names, values, strict=True))


def colour(page, pixel, dots=False):
    """That of the tile under a pixel: one of cells, or one of measurements."""
    return page.evaluate(
        """([x, y, layer]) => {
          for (const tile of document.querySelectorAll(`${layer} canvas.leaflet-tile`)) {
            const box = tile.getBoundingClientRect();
            const [u, v] = [(x - box.x) / box.width, (y - box.y) / box.height];
            if (u < 0 || u >= 1 || v < 0 || v >= 1) continue;
            const copy = new OffscreenCanvas(tile.width, tile.height).getContext("2d");
            copy.drawImage(tile, 0, 0);
            return [...copy.getImageData(u * tile.width, v * tile.height, 1, 1).data];
          }
        }""",
        [*pixel, ".dots" if dots else ".leaflet-layer:not(.dots)"],
    )


def seen(page, pixel):
    """The colour that a reader sees at a pixel."""
    return Image.open(io.BytesIO(page.screenshot())).convert("RGB").getpixel(tuple(map(int, pixel)))


def box(page, selector):
    found = page.locator(selector).bounding_box()
    return shapely.box(found["x"], found["y"], found["x"] + found["width"], found["y"] + found["height"])


def window(page):
    return shapely.box(0, 0, *page.viewport_size.values())


def rgb(scale, value):
    return pytest.approx(255 * np.array(scale.to_rgba(value)[:3]), abs=6)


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
    assert colour(page, pixel, dots=True) == pytest.approx(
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


@at_both_sizes
def test_measurements_lie_over_any_layer_and_a_spot_shows_their_mean(show):
    log, masts = drive()
    visits = pd.DataFrame({"station": ["west"] * 3 + ["east"], "x": 0.0, "y": 40.0, "rate": [90, 60, 66, 20]})
    result = coverage_map(PARAMS, read_log(pd.concat([log, visits]), stations=masts))
    page = show(result)
    spot = on_screen(page, result.grid.plane.metres(np.array([0.0, 40.0])))
    for layer in ("Uncertainty", "Mean"):
        page.get_by_label(layer).check()
        page.get_by_label("Measurements").uncheck()
        cell = colour(page, spot)
        assert colour(page, spot, dots=True) is None
        page.get_by_label("Measurements").check()
        assert page.get_by_label(layer).is_checked() and colour(page, spot) == cell
        assert colour(page, spot, dots=True)[:3] == rgb(style.reward_scale(result), 72)
    assert seen(page, spot) == rgb(style.reward_scale(result), 72)
    assert readout(page, spot)["Measured"] == "72 from west, mean of 3"


@at_both_sizes
def test_the_readout_follows_the_last_of_a_brisk_series_of_moves(show, street_map):
    page = show(street_map)
    west, east = on_screen(page, (-70, 0)), on_screen(page, (70, 0))
    page.evaluate(
        """(pixels) => pixels.forEach(([clientX, clientY]) => document.elementFromPoint(clientX, clientY)
             .dispatchEvent(new MouseEvent("mousemove", { clientX, clientY, bubbles: true })))""",
        [west, east],
    )
    assert reading(page)["Best station"] == "east"


@at_both_sizes
def test_a_click_or_a_tap_marks_a_spot_and_holds_its_reading_in_view(show, screen, street_map):
    page = show(street_map)
    west, east = on_screen(page, (-50, -10)), on_screen(page, (50, -10))
    (page.touchscreen.tap if screen is PHONE else page.mouse.click)(*west)
    assert box(page, ".mark").centroid.coords[0] == pytest.approx(west, abs=2)
    assert readout(page, east)["Best station"] == "west"
    assert window(page).contains(box(page, "#readout")) and box(page, "aside").contains(box(page, "#readout"))
    page.get_by_role("button", name="Clear").click()
    assert page.locator(".mark").count() == 0 and readout(page, east)["Best station"] == "east"


@at_both_sizes
def test_the_credit_leaves_the_scale_free_and_masts_have_names(show, street_map):
    crowded = street_map.masts | {"twin": tuple(np.add(street_map.masts["east"], 1))}
    page = show(replace(street_map, masts=crowded))
    scale, credit = box(page, ".leaflet-control-scale"), box(page, ".leaflet-control-attribution")
    assert scale.intersection(credit).area == 0 and box(page, "#map").contains(scale)
    assert sorted(page.locator("#map .name:visible").all_text_contents()) == ["east", "west"]
    page.evaluate("([east, north]) => { map.setView([north, east], 7, { animate: false }) }", crowded["twin"])
    assert page.get_by_text("twin").is_visible()


@at_both_sizes
def test_the_way_back_to_the_page_and_to_the_whole_map(show, street_map):
    page = show(street_map)
    pixel = on_screen(page, (-50, -10))
    page.get_by_label("Uncertainty").check()
    page.get_by_label("Measurements").check()
    before = colour(page, pixel)
    page.goto("about:blank")
    page.go_back()
    assert page.get_by_label("Uncertainty").is_checked() and page.get_by_label("Measurements").is_checked()
    assert (
        colour(page, pixel) == before
        and page.locator("#legend h2").first.text_content() == "Standard deviation"
    )

    page.evaluate("() => { map.setView([5000, 5000], 4, { animate: false }) }")
    page.get_by_role("button", name="Whole map").click()
    assert on_screen(page, (-50, -10)) == pytest.approx(pixel, abs=1)
    assert page.locator(".mark").count() == 0


@at_both_sizes
def test_a_clipped_scale_says_so_and_no_service_does_not_fade(show):
    result = coverage_map(POWERS, read_log(dead_street()), thresholds=[-90])
    low, high = style.reward_scale(result).get_clim()
    page = show(replace(result, drive=replace(result.drive, rewards=np.resize([low - 20, high + 20], 50))))
    labels = page.locator(".ticks span")
    ends = [label.text_content().replace("−", "-") for label in (labels.first, labels.last)]
    assert ends == [f"≤ {low:g}", f"≥ {high:g}"] and page.locator(".ramp span").count() == 2
    boxes = [box(page, f".ticks span >> nth={at}") for at in range(labels.count())]
    assert shapely.union_all(boxes).area == pytest.approx(sum(own.area for own in boxes))
    page.get_by_label("Probability").check()
    assert page.locator(".ramp span").count() == 0

    cells = result.cells
    farthest = np.argmax(np.where(cells.served, 0, cells.gap_m))
    assert cells.opacity(result.reach_m)[farthest] < 0.5
    assert colour(page, on_screen(page, result.grid.centres_m(cells.number)[farthest])) == [77, 77, 77, 255]


@at_both_sizes
def test_a_print_has_the_whole_map_and_the_legends_colours(show, street_map):
    page, grid = show(street_map), street_map.grid
    before = on_screen(page, (0, 0))
    page.evaluate("addEventListener('beforeprint', () => (window.onPaper = map.getSize().x))")
    page.pdf()
    assert page.evaluate("onPaper") == 660 and on_screen(page, (0, 0)) == pytest.approx(before, abs=1)

    page.emulate_media(media="print")
    page.wait_for_selector(".printing")
    corners = [on_screen(page, corner) for corner in (grid.corner_m, grid.corner_m + grid.size_m)]
    assert box(page, "#map").contains(shapely.MultiPoint(corners))
    a4 = shapely.box(0, 0, 718, 1047)  # in pixels, within margins of 1 cm
    assert a4.contains(box(page, "#map")) and a4.contains(box(page, "aside"))
    assert page.locator("#map canvas:not(.leaflet-tile)").count() == 0  # Chromium would print it opaque
    assert page.locator(".ramp").evaluate("ramp => getComputedStyle(ramp).printColorAdjust") == "exact"


def test_a_pictures_scale_shows_where_it_clips(street_map):
    low, high = style.reward_scale(street_map).get_clim()
    extremes = street_map.mean.copy()
    extremes[street_map.best[0]] = low - 100
    (bar,) = replace(street_map, mean=np.minimum(extremes, high - 5)).figure().axes[0].child_axes
    labels = [label.get_text() for label in bar.get_yticklabels()]
    assert labels[0].startswith("≤ ") and not labels[-1].startswith("≥")
