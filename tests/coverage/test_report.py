"""What makes a map fit for a report: labels, outages, thresholds, and files that a GIS puts in place."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from pyproj import Transformer
from rasterio.warp import transform
from scipy.stats import norm

from mmkernel import read_log
from mmkernel.coverage import coverage_map, picture, style
from mmkernel.errors import InputError
from tests.coverage.drives import EARTH, PARAMS, POWERS, dead_street, drive, polygons, read
from tests.logs.drives import on_earth, street

FIJI_M = (819_790, 8_140_200)
"""On the antimeridian, in EPSG:32760."""


def pixels(path, lon, lat):
    """What GDAL finds at places, with a column for each band."""
    with rasterio.open(path) as raster:
        places = zip(*transform("EPSG:4326", raster.crs, list(lon), list(lat)), strict=True)
        found = pd.DataFrame(raster.sample(places), columns=raster.descriptions)
        return found.mask(found == raster.nodata)


@pytest.mark.parametrize(
    ("place", "crs"),
    [
        ({"origin": (24.9, 60.2)}, None),
        ({"origin": (-70.6, -33.4)}, None),
        ({"origin": (180.0, -16.8)}, None),
        ({"shift": FIJI_M}, "EPSG:32760"),
    ],
)
def test_gdal_finds_each_value_in_its_place(tmp_path, place, crs):
    result = coverage_map(PARAMS, read(**place), crs=crs, thresholds=[70])
    result.save(tmp_path)
    best = result.table(best=True)
    if crs:
        best["lon"], best["lat"] = Transformer.from_crs(crs, 4326, always_xy=True).transform(best.x, best.y)
    found = pixels(tmp_path / "coverage.tif", best.lon, best.lat)
    np.testing.assert_allclose(found[["mean", "std"]], best[["mean", "std"]], rtol=1e-6)
    np.testing.assert_allclose(found.probability_70, norm.sf(70, best["mean"], best["std"]), atol=1e-6)
    with rasterio.open(tmp_path / "coverage.tif") as raster:
        names = np.array(json.loads(raster.tags()["stations"]))
        assert names[found.station.astype(int)].tolist() == best.station.tolist()
        assert raster.read(1, masked=True).count() == len(best) < raster.width * raster.height


def test_metres_across_the_antimeridian_give_small_anticlockwise_polygons(tmp_path):
    coverage_map(PARAMS, read(shift=FIJI_M), crs="EPSG:32760").save(tmp_path)
    shapes = polygons(tmp_path / "coverage.geojson")[0]
    assert {shape.geom_type for shape in shapes} == {"Polygon", "MultiPolygon"}
    assert [EARTH.geometry_area_perimeter(own)[0] for own in shapes] == [pytest.approx(100, 0.01)] * len(
        shapes
    )
    parts = shapely.get_parts(shapes)
    west, _, east, _ = shapely.bounds(parts).T
    assert (west.min(), east.max()) == (-180, 180) and (east - west).max() < 1e-3
    assert shapely.is_ccw(shapely.get_exterior_ring(parts)).all()


def test_thresholds_give_the_shares_of_area_and_route(command, tmp_path, capsys):
    log, stations = drive()
    assert command(log, stations, "--threshold=80", "--threshold", "-5", "--threshold=500", "--json") == 0
    report = json.loads(capsys.readouterr().out)
    best = pd.read_csv(tmp_path / "map/coverage.csv").groupby(["x", "y"])["mean"].max()
    driven = best.loc[list(set(zip(log.x // 10 * 10 + 5, log.y // 10 * 10 + 5, strict=True)))]
    assert 0 < (best >= 80).mean() < (driven >= 80).mean() < 1
    assert report["thresholds"] == [
        {"value": value, "area_share": (best >= value).mean(), "route_share": (driven >= value).mean()}
        for value in (80, -5, 500)
    ]
    assert (tmp_path / "map/coverage-probability.png").exists()
    assert command(log, stations) == 0
    assert not (tmp_path / "map/coverage-probability.png").exists()


def test_no_file_shows_an_outage_as_covered(tmp_path):
    result = coverage_map(POWERS, read_log(dead_street()), thresholds=[-140])
    result.save(tmp_path)
    dead, alive = (pd.DataFrame(on_earth(east + 1j)) for east in (np.arange(300, 409), np.arange(0, 280)))
    found = pixels(tmp_path / "coverage.tif", dead.lon, dead.lat)
    assert found["mean"].isna().all() and found.no_service.all() and not found["probability_-140"].any()
    assert (pixels(tmp_path / "coverage.tif", alive.lon, alive.lat)["probability_-140"] == 1).all()

    shapes, values = polygons(tmp_path / "coverage.geojson")
    over = values[shapely.intersects(shapes, shapely.LineString(dead[["lon", "lat"]]))]
    assert over.no_service.all() and over[["station", "mean"]].isna().all(axis=None)
    table = pd.read_csv(tmp_path / "coverage.csv")
    assert table[table.lon.between(dead.lon.min(), dead.lon.max())]["mean"].isna().all()

    image = result.figure().axes[0].images[0].get_array().reshape(-1, 4)
    cells = result.grid.holding(result.grid.plane.metres(dead[["lon", "lat"]].to_numpy()))
    assert (image[cells, :3] == np.round(255 * np.array(to_rgb(style.NO_SERVICE)))).all()

    report = result.describe()
    assert report["no_service"]["route_share"] == pytest.approx(120 / 708, abs=0.02)
    assert report["thresholds"][0]["route_share"] == pytest.approx(1 - report["no_service"]["route_share"])


def test_an_outage_is_not_painted_over_by_a_pass_that_had_service():
    result = coverage_map(POWERS, read_log([dead_street(), street(60)]))
    on_the_road = result.grid.holding(result.grid.plane.metres(result.measured[-35:-25]))
    assert not np.isin(on_the_road, result.cell).any()


@pytest.mark.parametrize("draw", [picture.draw, picture.draw_probabilities])
@pytest.mark.parametrize("northwards", [False, True])
def test_every_label_is_whole_and_the_map_has_its_bearings(draw, northwards):
    log = street(48).assign(rsrp=lambda own: own.rsrp - 15, pci="a cell with a rather long name")
    log = log.assign(**on_earth(12j * np.arange(48))) if northwards else log
    figure = draw(coverage_map(POWERS, read_log(log), thresholds=[-100, -105]))
    FigureCanvasAgg(figure).draw()
    texts = [text for text in figure.findobj(Text) if text.get_visible() and text.get_text()]
    for text in texts:
        assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners()), text
    said = [text.get_text() for text in texts]
    assert {"▲\nN", "Route", "Unknown"} <= set(said)
    assert any(text.endswith(" m") for text in said) and any("dBm" in text for text in said)
    assert draw is picture.draw_probabilities or {"−100", "dBm", "dB"} <= set(said)


def test_a_failure_replaces_none_of_an_earlier_maps_files(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "coverage.csv").write_text("earlier")
    monkeypatch.setattr("mmkernel.coverage.page.write_page", fail)
    with pytest.raises(InputError, match="No space left"):
        coverage_map(PARAMS, read()).save(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"coverage.csv": "earlier"}
