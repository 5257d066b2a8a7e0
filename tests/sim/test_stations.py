import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist, pdist

from mmkernel.errors import InputError
from mmkernel.sim.layout import load_layout
from mmkernel.sim.maps import MapSettings
from mmkernel.sim.stations import StationSettings
from tests.sim.town import lon_lat


@pytest.fixture
def from_table(town_file, tmp_path):
    def stations(text):
        (tmp_path / "sites.csv").write_text(text)
        settings = StationSettings(file=str(tmp_path / "sites.csv"))
        return load_layout(MapSettings(town_file), settings)[1].stations_m

    return stations


def test_placed_stations_are_spread_along_the_kerb(town_file):
    city, scene = load_layout(MapSettings(town_file), StationSettings(9, height_m=12))
    ground = scene.stations_m[:, :2]
    assert scene.stations_m[:, 2].tolist() == [12] * 9
    to_road = shapely.distance(shapely.points(ground), shapely.MultiLineString(scene.roads))
    assert ((to_road > 1.9) & (to_road < 4.1)).all()
    assert pdist(ground).min() > 80
    assert cdist(city.nodes_m, ground).min(axis=1).max() < 150


def test_more_stations_than_sites(town_file):
    with pytest.raises(InputError, match="room for"):
        load_layout(MapSettings(town_file), StationSettings(5000))


def test_degrees_and_metres_name_the_same_sites(from_table):
    rows = "".join("{1},{0}\n".format(*lon_lat(x, y)) for x, y in [(100, 5), (-3, -200)])
    expected = [[100, 5, 10], [-3, -200, 10]]
    np.testing.assert_allclose(from_table("Latitude,Longitude\n" + rows), expected, atol=0.3)
    np.testing.assert_array_equal(from_table("x,y\n100,5\n-3,-200\n"), expected)


def test_a_station_may_stand_on_a_roof(from_table):
    assert from_table("x,y,height\n50,50,25\n0,0,\n")[:, 2].tolist() == [25, 10]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,x,y\nmast,50,50\n", "station mast .* inside a building 20 m tall"),
        ("lat,lon\n10,50\n", "from the map's roads"),
        ("lat,lon\n0,100\n", "from the map's roads"),
        ("x,y,height\n0,0,-4\n", "the height of station 0"),
        ("a,b\n1,2\n", "needs the columns"),
    ],
)
def test_bad_tables(from_table, text, message):
    with pytest.raises(InputError, match=message):
        from_table(text)
