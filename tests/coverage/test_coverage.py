import re

import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.text import Text
from pyproj import Transformer

from mmkernel import read_log
from mmkernel.coverage import coverage_map, extent
from mmkernel.coverage.regions import colour_numbers
from mmkernel.errors import InputError
from mmkernel.fitting import Params, predict
from mmkernel.logs import read_query
from tests.coverage.drives import EARTH, PARAMS, SCALES, drive, polygons, read


@pytest.mark.parametrize("origin", [None, (24.9, 60.2)])
def test_every_value_is_what_predict_gives_for_that_row(origin):
    log, stations = drive(origin=origin)
    log = read_log(
        log.assign(speed=10, heading=np.arange(120) * 3, count=np.arange(120) % 5), stations=stations
    )
    params = Params(**SCALES | {"doppler_scale": 900.0, "count_scale": 6.0}, outputscale=400.0, noise=4.0)
    result = coverage_map(params, log, speed_kmh=36, heading_deg=70)
    table = result.table()
    asked = read_query(table.assign(speed=10, heading=70, count=2), log.frame)
    expected = predict(params, log.contexts, log.rewards, asked.contexts, station_names=log.station_names)
    np.testing.assert_allclose(table[["mean", "std"]].T, [expected.mean, expected.std], rtol=1e-6)
    assert (
        result.assumption
        == "Assumes a speed of 36 km/h on a heading of 70° and a count of 2 at each station."
    )


def test_the_best_station_is_the_nearer_and_doubt_grows_away_from_the_data():
    result = coverage_map(PARAMS, read(), reach_m=60)
    best = result.table(best=True)
    street = best[(result.gap_m < 10) & (best.x.abs() > 15)]
    assert (street.station == np.where(street.x < 0, "west", "east")).all()
    assert best["std"][result.gap_m > 40].mean() > 2 * best["std"][result.gap_m < 10].mean()
    opacity = result.figure().axes[0].images[0].get_array()[..., 3].ravel()[result.cell[result.best]]
    assert opacity[result.gap_m < 10].min() == 255
    assert opacity[result.gap_m > 55].max() < 64


def test_a_station_is_mapped_just_where_it_was_measured_nearby():
    log, stations = drive()
    log = log[(log.station == "west") | (log.x > 50)]
    table = coverage_map(PARAMS, read_log(log, stations=stations), reach_m=25).table()
    everywhere = np.mgrid[-195:200:10, -195:200:10].reshape(2, -1).T
    for name, rows in log.groupby("station"):
        gaps = np.linalg.norm(everywhere[:, None] - rows[["x", "y"]].to_numpy(), axis=2).min(axis=1)
        mapped = table[table.station == name][["x", "y"]].to_numpy()
        assert set(map(tuple, mapped)) == set(map(tuple, everywhere[gaps < 25]))


def test_a_neighbour_that_was_not_heard_hides_no_dead_spot():
    x = np.arange(-300.0, 300.0, 4)
    log = pd.DataFrame({"station": np.where(x < 0, "west", "east"), "x": x, "y": 0, "rate": 90.0 * (x < 0)})
    best = coverage_map(PARAMS, read_log(log, stations=drive()[1]), reach_m=200).table(best=True)
    dead = best[(best.y.abs() < 10) & best.x.between(50, 300)]
    assert set(dead.station) == {"east"} and dead["mean"].max() < 10


@pytest.mark.parametrize("origin", [(24.9, 60.2), (-70.6, -33.4), (180.0, -16.8)])
def test_the_geojson_has_a_true_square_for_each_cell(command, tmp_path, origin):
    assert command(*drive(origin=origin), "--cell-m", "20") == 0
    table = pd.read_csv(tmp_path / "map/coverage.csv")
    assert list(table) == ["station", "lat", "lon", "mean", "std"]
    best = table.loc[table.groupby(["lat", "lon"], sort=False)["mean"].idxmax()].reset_index()
    shapes, values = polygons(tmp_path / "map/coverage.geojson")
    assert values[["station", "mean", "std"]].equals(best[["station", "mean", "std"]])
    assert shapely.contains_xy(shapes, best.lon, best.lat).all()
    assert best.lon.abs().max() <= 180
    for shape in shapes:  # the area is positive for an anticlockwise ring
        cut_m = 40 * (shape.geom_type == "MultiPolygon")
        assert EARTH.geometry_area_perimeter(shape) == pytest.approx((400, 80 + cut_m), rel=1e-3)
    assert np.abs(shapely.get_coordinates(shapes)).max() <= 180


def test_metres_get_geojson_only_with_a_projection(command, tmp_path, capsys):
    files = drive(shift=(385_000, 6_672_000))
    assert command(*files, "--crs", "EPSG:32635") == 0
    table = pd.read_csv(tmp_path / "map/coverage.csv").drop_duplicates(["x", "y"])
    assert list(table) == ["station", "x", "y", "mean", "std"]
    centres = Transformer.from_crs(32635, 4326, always_xy=True).transform(table.x, table.y)
    assert shapely.contains_xy(polygons(tmp_path / "map/coverage.geojson")[0], *centres).all()
    assert command(*files) == 0
    assert "--crs" in capsys.readouterr().err
    assert {path.suffix for path in (tmp_path / "map").iterdir()} == {".csv", ".png", ".html"}


def test_names_stay_text(command, tmp_path):
    names = ("007", r"=$\frac{$ 北")
    assert command(*drive(names, origin=(24.9, 60.2))) == 0
    assert set(pd.read_csv(tmp_path / "map/coverage.csv", dtype=str).station) == {"007", "'" + names[1]}
    assert set(polygons(tmp_path / "map/coverage.geojson")[1].station) == set(names)
    drawn = [text.get_text() for text in coverage_map(PARAMS, read(names)).figure().findobj(Text)]
    assert all(any(text.endswith(name) for text in drawn) for name in names)


def test_a_log_of_many_cells_and_no_masts():
    rng = np.random.default_rng(1)
    station = np.repeat(np.arange(89), 3)
    lon, lat = (np.array([station % 10, station // 10]) + rng.normal(0, 0.2, (2, 267))) / 2000
    log = read_log(
        pd.DataFrame({"station": station + 10**6, "lat": 40 + lat, "lon": lon, "rate": 60.0 + lon})
    )
    result = coverage_map(PARAMS, log, cell_m=20)
    assert (result.table().station.nunique(), result.masts) == (89, {})
    assert result.figure().legends[0].get_texts()[-1].get_text().endswith("smaller")


def test_neighbours_get_different_colours():
    stations = np.arange(90.0).reshape(15, 6)
    colours = colour_numbers(stations, 90, 6).reshape(15, 6)
    assert np.diff(colours, axis=0).all() and np.diff(colours, axis=1).all()


def test_angles_and_distances_are_mapped_around_the_station():
    angle = np.linspace(0, np.pi / 2, 30)
    log = read_log(pd.DataFrame({"station": ["a", "b"] * 15, "angle": angle, "distance": 100, "rate": angle}))
    assert "all stations are drawn at (0, 0)" in coverage_map(PARAMS, log, cell_m=5).notices[0]
    alone = coverage_map(PARAMS, log, only=["b"], reach_m=10)
    assert alone.masts == {"b": (0, 0)} and set(alone.table().station) == {"b"}
    assert np.abs(np.hypot(alone.table().x, alone.table().y) - 100).max() < 10
    with pytest.raises(InputError, match="no angle"):
        coverage_map(PARAMS, read_log(pd.DataFrame({"distance": angle, "rate": angle})))


def test_an_area_cuts_the_map_and_progress_reaches_the_end():
    calls = []
    result = coverage_map(PARAMS, read(), area=(0, -10, 50, 10), progress=lambda *call: calls.append(call))
    assert (set(result.table().x), set(result.table().y)) == ({5, 15, 25, 35, 45}, {-5, 5})
    assert calls[-1] == (20, 20)


@pytest.mark.parametrize("cell_m", [0.1, 1])
@pytest.mark.parametrize("limit", ["MAX_GRID_CELLS", "MAX_CELLS", "MAX_PREDICTIONS"])
def test_too_large_a_grid_is_refused_at_once_with_a_size_that_works(monkeypatch, limit, cell_m):
    monkeypatch.setattr(extent, "MAX_GRID_CELLS", 100_000)
    monkeypatch.setattr(extent, limit, 1000)
    with pytest.raises(InputError, match="too large") as error:
        coverage_map(PARAMS, read(), cell_m=cell_m, progress=lambda *_: pytest.fail("it started"))
    coverage_map(PARAMS, read(), cell_m=float(re.search(r"--cell-m (\S+)", str(error.value))[1]))


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--cell-m=0", "cell_m"),
        ("--cell-m=nan", "cell_m"),
        ("--cell-m=0.01", "too large"),
        ("--reach-m=-1", "reach_m"),
        ("--reach-m=0.01", "no cell is within"),
        ("--area=1,2,3", "four numbers"),
        ("--area=north", "--area takes"),
        ("--area=900,900,950,950", "holds none of the log"),
        ("--threshold=nan", "threshold"),
        ("--only=south", "'east', 'west'"),
        ("--crs=EPSG:4326", "not a projection in metres"),
        ("--crs=nonsense", "not a known projection"),
        ("--map=absent.osm", "absent.osm"),
    ],
)
def test_bad_options_are_named_and_nothing_is_written(command, tmp_path, capsys, flag, cause):
    assert command(*drive(), flag) == 1
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "map").exists()


def test_streets_land_where_they_are_on_earth(tmp_path, monkeypatch):
    monkeypatch.setenv("MMKERNEL_CACHE", str(tmp_path))
    corners = [(24.899, 60.2), (24.901, 60.2), (24.901, 60.203), (24.899, 60.203)]
    nodes = "".join(f'<node id="{at + 1}" lon="{lon}" lat="{lat}"/>' for at, (lon, lat) in enumerate(corners))
    ring = "".join(f'<nd ref="{at}"/>' for at in (1, 2, 3, 4, 1))
    town = tmp_path / "town.osm"
    town.write_text(
        f'<osm version="0.6">{nodes}<way id="1">{ring}<tag k="highway" v="residential"/></way></osm>'
    )
    utm = Transformer.from_crs(4326, 32635, always_xy=True).transform
    for log, crs, corner in (
        (read(origin=(24.9, 60.2)), None, corners[0]),
        (read(shift=utm(24.9, 60.2)), "EPSG:32635", utm(*corners[0])),
    ):
        result = coverage_map(PARAMS, log, streets=town, crs=crs)
        bends = shapely.get_coordinates(result.streets.roads)
        assert np.linalg.norm(bends - result.grid.plane.metres(np.array(corner)), axis=1).min() < 0.1
    assert any("OpenStreetMap" in text.get_text() for text in result.figure().texts)
    with pytest.raises(InputError, match="no street in the log's area"):
        coverage_map(PARAMS, read(origin=(25.9, 60.2)), streets=town)
