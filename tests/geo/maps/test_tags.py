import math

import pytest

from mmkernel.geo.maps.tags import building_height_m, directions, is_drivable, metres


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("12.13 m", 12.13),
        ("12,5", 12.5),
        ("40 ft", 12.192),
        ("7'4\"", 2.2352),
        ("9;12", 9),
        ("tall", math.nan),
        ("3 cubits", math.nan),
        ("inf", math.nan),
    ],
)
def test_lengths_carry_units(text, expected):
    assert metres(text) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({"height": "20", "building:levels": "2"}, 20),
        ({"building:levels": "4"}, 12),
        ({}, math.nan),
        ({"building": "kiosk"}, 3),
        ({"building": "roof", "height": "5"}, 0),
        ({"location": "underground", "height": "5"}, 0),
        ({"layer": "-1"}, 0),
        ({"layer": "-1", "height": "30"}, 30),
        ({"min_height": "18", "height": "30"}, 0),
    ],
)
def test_only_walls_at_street_level_have_height(tags, expected):
    assert building_height_m({"building": "yes", **tags}) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({}, True),
        ({"tunnel": "building_passage"}, True),
        ({"access": "no", "motorcar": "yes"}, True),
        ({"tunnel": "yes"}, False),
        ({"highway": "footway"}, False),
        ({"motor_vehicle": "no"}, False),
        ({"area": "yes"}, False),
        ({"vehicle": "no"}, False),
        ({"vehicle": "no", "motor_vehicle": "destination"}, True),
        ({"access": "no", "vehicle": "yes"}, True),
        ({"access": "yes", "vehicle": "private"}, False),
        ({"access": "no", "bus": "yes", "bicycle": "yes"}, False),
        ({"access": "private", "motorcar": "unknown"}, False),
        ({"motor_vehicle": "agricultural; forestry"}, False),
        ({"motor_vehicle": "delivery;destination"}, True),
        ({"oneway": "yes", "motor_vehicle:forward": "no"}, False),
    ],
)
def test_drivable_streets(tags, expected):
    assert is_drivable({"highway": "primary", **tags}) is expected


def test_one_way_streets():
    assert directions({}) == directions({"highway": "motorway", "oneway": "no"}) == (True, True)
    assert directions({"oneway": "yes"}) == directions({"junction": "roundabout"}) == (True, False)
    assert directions({"oneway": "-1"}) == (False, True)
    assert (
        directions({"oneway:motor_vehicle": "yes"}) == directions({"vehicle:backward": "no"}) == (True, False)
    )
    assert directions({"oneway": "yes", "oneway:motorcar": "no"}) == (True, True)
    assert directions({"oneway": "yes", "oneway:bicycle": "no"}) == (True, False)
