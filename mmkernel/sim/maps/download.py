"""Download streets and buildings through osmnx."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import osmnx
import requests
import shapely
from osmnx._errors import InsufficientResponseError

from mmkernel.errors import InputError
from mmkernel.sim.maps.build import Extract, check_area, streets_of
from mmkernel.sim.maps.tags import ROAD_KEYS, is_drivable

_PROBE_TIMEOUT_S = 5.0
_ADVICE = "export the area from openstreetmap.org and pass it with --map FILE (.osm, .osm.bz2 or .osm.pbf)"


def download(area: tuple[float, float, float, float] | str, name: str) -> Extract:
    """Fetch a box (west, south, east, north, in degrees) or a named place."""
    try:
        with _osmnx_settings():
            outline = _geocode(area) if isinstance(area, str) else shapely.box(*area)
            check_area(outline.bounds, name)
            _probe(osmnx.settings.overpass_url)
            streets = _streets(outline)
            return Extract(streets, _buildings(outline) if streets else None)
    except (requests.ConnectionError, requests.Timeout) as error:
        raise InputError(f"cannot download {name}: the map server is out of reach; {_ADVICE}") from error
    except requests.RequestException as error:
        raise InputError(
            f"cannot download {name}: the map server gave no usable answer; {_ADVICE}"
        ) from error


@contextmanager
def _osmnx_settings() -> Iterator[None]:
    """Set osmnx's global options, and give the caller's back afterwards."""
    ours = {
        "overpass_url": os.environ.get("MMKERNEL_OVERPASS_URL") or osmnx.settings.overpass_url,
        "nominatim_url": os.environ.get("MMKERNEL_NOMINATIM_URL") or osmnx.settings.nominatim_url,
        "use_cache": False,  # the finished city is cached instead, and never in the working folder
        "useful_tags_way": list(ROAD_KEYS),
        "requests_kwargs": {**osmnx.settings.requests_kwargs, "hooks": {"response": _check_answer}},
    }
    theirs = {key: getattr(osmnx.settings, key) for key in ours}
    resolver = socket.getaddrinfo  # osmnx replaces it, to stay with one server of a pool
    vars(osmnx.settings).update(ours)
    try:
        yield
    finally:
        vars(osmnx.settings).update(theirs)
        socket.getaddrinfo = resolver


def _check_answer(response: requests.Response, **_: Any) -> None:
    """Stop at an answer that osmnx would retry for ever, or take for an empty or complete map."""
    if response.is_redirect or response.url.endswith("/status"):
        return
    response.raise_for_status()
    answer = response.json()
    if isinstance(answer, dict) and "error" in answer.get("remark", ""):
        raise requests.HTTPError(answer["remark"])


def _probe(url: str) -> None:
    """Fail within seconds when offline, where osmnx would first wait a minute."""
    options = {**osmnx.settings.requests_kwargs, "timeout": _PROBE_TIMEOUT_S}
    requests.get(f"{url.rstrip('/')}/status", headers={"User-Agent": "mmkernel"}, **options)


def _geocode(place: str) -> Any:
    _probe(osmnx.settings.nominatim_url)
    try:
        return osmnx.geocode_to_gdf(place).union_all()
    except (InsufficientResponseError, TypeError) as error:  # TypeError: found, but as a point
        raise InputError(f"found no area named {place!r}; try a fuller name, or --bbox W,S,E,N") from error


def _streets(outline: Any) -> list[Any]:
    try:
        graph = osmnx.graph_from_polygon(outline, network_type="drive", simplify=False, retain_all=True)
    except requests.RequestException:  # some of these are ValueErrors too
        raise
    except ValueError:  # how osmnx reports an area without streets
        return []
    return streets_of(graph, ((u, v) for u, v, tags in graph.edges(data=True) if is_drivable(tags)))


def _buildings(outline: Any) -> Any:
    try:
        return osmnx.features_from_polygon(outline, {"building": True})
    except InsufficientResponseError:
        return None
