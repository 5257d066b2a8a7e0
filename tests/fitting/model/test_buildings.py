"""A map's buildings, in a town where a blocked line costs 20 dB."""

import numpy as np
import pandas as pd
import pytest
import shapely
from pyproj import Transformer

from mmkernel import coverage_map, fit, load_params, read_log
from mmkernel.cli import main
from mmkernel.errors import InputError
from mmkernel.fitting import predict_log
from mmkernel.fitting.model.buildings import Buildings, knife_edge_db
from mmkernel.logs import read_query
from tests.fitting.draws import QUICK
from tests.sim.town import Town, lon_lat, square

CENTRES = np.random.default_rng(0).uniform(-150, 150, (25, 2)).round()
CENTRES = CENTRES[np.abs(CENTRES).max(axis=1) > 30]
BLOCKS = shapely.union_all([shapely.Polygon(square(*centre, 16)) for centre in CENTRES])
STATIONS = pd.DataFrame([["a", *lon_lat(0, 0), 6.0]], columns=["station", "lon", "lat", "height"])


def drive(rows, seed, loss_db=20):
    generator = np.random.default_rng(seed)
    points = generator.uniform(-170, 170, (rows, 2))
    blocked = shapely.intersects(BLOCKS, shapely.linestrings(np.stack([0 * points, points], axis=1)))
    power = -30 - 20 * np.log10(np.hypot(*points.T)) - loss_db * blocked + generator.normal(size=rows)
    lon, lat = lon_lat(*points.T)
    return pd.DataFrame({"station": "a", "lon": lon, "lat": lat, "rsrp": power})


@pytest.fixture
def town(tmp_path, monkeypatch):
    monkeypatch.setenv("MMKERNEL_CACHE", str(tmp_path / "cache"))
    town = Town()
    town.way([(-200, 0), (0, 0), (200, 0), (200, 200), (-200, 0)], highway="residential")
    for centre in CENTRES.tolist():
        town.building(*centre, side=16, height="20")
    return town.save(tmp_path / "town.osm")


def test_the_file_holds_the_buildings_that_earned_their_place(town, tmp_path):
    log, other = read_log(drive(200, 0), stations=STATIONS), drive(300, 1)
    result = fit(log, map=town, **QUICK)
    result.save(tmp_path / "p.json")
    (tmp_path / "town.osm").unlink()
    params, asked = load_params(tmp_path / "p.json"), read_query(other, log.frame)
    assert params == result.params and params.blend.places[0].height_m == 6
    assert result.parts["buildings"].kept and "they cut its error" in str(result)
    errors = predict_log(params, log, asked).mean - other.rsrp
    assert np.quantile(np.abs(errors), 0.95) < 3
    np.testing.assert_allclose(result.model().posterior(asked.contexts).mean[:, 0], errors + other.rsrp)
    assert np.ptp(coverage_map(params, log, cell_m=20).mean) > 30


def test_buildings_that_do_not_matter_are_left_out(town):
    table = drive(200, 0, loss_db=0)
    result = fit(table, stations=STATIONS, map=town, holdout=0, **QUICK)
    assert not result.parts["buildings"].kept and result.params.blend.buildings is None
    assert "left out" in str(result)


def test_a_log_in_a_projection_finds_the_same_buildings(town):
    utm, table = Transformer.from_crs(4326, 32632, always_xy=True), drive(200, 0)

    def projected(rows):
        x, y = utm.transform(rows.lon.to_numpy(), rows.lat.to_numpy())
        return rows.drop(columns=["lon", "lat"]).assign(x=x, y=y)

    options = {"map": town, "kernel_only": True, "holdout": 0, **QUICK}
    degrees = fit(table, stations=STATIONS, **options)
    metres = fit(projected(table), stations=projected(STATIONS), crs="EPSG:32632", **options)
    blocked = [result.source.data.inputs[:, 5] > 0 for result in (degrees, metres)]
    assert metres.parts["buildings"].kept and 0.2 < blocked[0].mean() < 0.8
    np.testing.assert_array_equal(*blocked)


def test_a_map_that_cannot_help_is_refused(town, tmp_path, capsys):
    table = drive(40, 0)
    with pytest.raises(InputError, match="round only 0% of the log's rows"):
        fit(table.assign(lat=table.lat + 0.1), stations=STATIONS.assign(lat=50.1), map=town)
    with pytest.raises(InputError, match="pass --crs"):
        fit(
            table.drop(columns=["lon", "lat"]).assign(x=5e5 + table.index, y=5e6),
            map=town,
            stations=pd.DataFrame({"station": ["a"], "x": 5e5, "y": 5e6}),
        )
    table.to_csv(log := tmp_path / "log.csv", index=False)
    assert main(["fit", str(log), "--map", town, "--out", str(tmp_path / "p.json")]) == 1
    assert "--stations" in capsys.readouterr().err.splitlines()[-1]


def test_a_mast_of_unknown_height_stands_on_its_roof():
    buildings = Buildings((shapely.box(0, -5, 10, 5).wkt,), (30.0,), 3e9)
    masts = np.array([[-1.0, 0, np.nan], [-1, 0, 20], [-50, 0, np.nan]])
    assert (buildings.between(masts, np.array([[900.0, 0]] * 3))[:, 0] > 0).tolist() == [False, True, True]
    with pytest.raises(InputError, match="needs a polygon"):
        Buildings(("POLYGON ((0",), (30.0,), 3e9)


def test_the_knife_edge_follows_the_fresnel_integrals():
    from scipy.special import fresnel

    nu = np.linspace(-0.7, 10, 30)
    sine, cosine = fresnel(nu)
    exact = -20 * np.log10(np.hypot(1 - cosine - sine, cosine - sine) / 2)
    np.testing.assert_allclose(knife_edge_db(nu), exact, atol=0.15)
    assert knife_edge_db(np.array([-np.inf, -1])).tolist() == [0, 0]
