"""Download streets and buildings from Overpass, and find places with Nominatim.

The requests are made here because osmnx waits for a busy server without end. Its settings for the
servers' addresses and for ``requests`` still apply.
"""

import os
import sys
import time
from dataclasses import replace
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any

import osmnx
import requests
import shapely

from mmkernel import __version__
from mmkernel.errors import InputError
from mmkernel.geo.maps.build import Extract, check_area
from mmkernel.geo.maps.city import DownloadError
from mmkernel.geo.maps.document import Document
from mmkernel.geo.maps.osm_json import add_answer
from mmkernel.geo.maps.tags import ROADS

_BUSY = (429, 502, 503, 504)
_PAUSES_S = (5.0, 15.0, 30.0)
"""Before each retry, unless the server names a time."""
_LONGEST_PAUSE_S = 60.0
_CONNECT_TIMEOUT_S = 5.0
_QUERY_TIMEOUT_S = 180
_QUERY_MARGIN_DEG = 0.0005
_ADVICE = "export the area from openstreetmap.org and pass it with --map FILE"


def download(area: tuple[float, float, float, float] | str, name: str) -> Extract:
    """Fetch a box (west, south, east, north, in degrees) or a named place."""
    document = Document(name)
    try:
        outline = _geocode(area) if isinstance(area, str) else shapely.box(*area)
        check_area(outline.bounds, name)
        for query in _queries(outline):
            _add(document, _ask("POST", _server("overpass", "interpreter"), data={"data": query}))
    except requests.RequestException as error:
        raise DownloadError(f"cannot download {name}: the map server {_fault(error)}; {_ADVICE}") from error
    extract = document.extract()
    buildings = extract.buildings
    if buildings is not None:
        buildings = buildings[buildings.intersects(outline)]
    return replace(extract, buildings=buildings, bounds=outline)


def _queries(outline: Any) -> list[str]:
    around = outline.envelope.buffer(_QUERY_MARGIN_DEG, join_style="mitre")
    within = "(poly:'{}')".format(" ".join(f"{lat:.6f} {lon:.6f}" for lon, lat in around.exterior.coords))
    kinds = "|".join(sorted({*ROADS, "service"}))
    layers = (f'way["highway"~"^({kinds})$"]{within};', f'way["building"]{within};rel["building"]{within};')
    return [f"[out:json][timeout:{_QUERY_TIMEOUT_S}];({layer});(._;>;);out;" for layer in layers]


def _add(document: Document, answer: Any) -> None:
    try:
        add_answer(document, answer)
    except InputError as error:
        remark = answer.get("remark") if isinstance(answer, dict) else None
        raise requests.HTTPError(f"incomplete: {remark}" if remark else "not a map") from error


def _geocode(place: str) -> Any:
    query = {"q": place, "format": "json", "polygon_geojson": 1, "limit": 50}
    places = _ask("GET", _server("nominatim", "search"), params=query)
    try:
        for found in sorted(places, key=lambda found: -(found.get("importance") or 0)):
            if found.get("geojson", {}).get("type") in ("Polygon", "MultiPolygon"):
                return shapely.make_valid(shapely.geometry.shape(found["geojson"]), method="structure")
    except (TypeError, AttributeError, KeyError, ValueError) as error:
        raise requests.HTTPError("not a list of places") from error
    raise InputError(f"found no area named {place!r}; try a fuller name, or --bbox W,S,E,N")


def _server(service: str, action: str) -> str:
    url = os.environ.get(f"MMKERNEL_{service.upper()}_URL") or getattr(osmnx.settings, f"{service}_url")
    return f"{url.rstrip('/').removesuffix(f'/{action}')}/{action}"


def _ask(method: str, url: str, **content: Any) -> Any:
    """A server's answer as parsed JSON. A busy server is asked again, a bounded number of times."""
    options = {
        "headers": {"User-Agent": f"mmkernel/{__version__}"},
        "timeout": (_CONNECT_TIMEOUT_S, _QUERY_TIMEOUT_S + 30),
        **osmnx.settings.requests_kwargs,
    }
    response = requests.request(method, url, **content, **options)
    for usual_s in _PAUSES_S:
        if response.status_code not in _BUSY:
            break
        pause_s = _pause_s(response.headers.get("Retry-After", ""), usual_s)
        print(f"The map server is busy ({response.status_code}); waiting {pause_s:.0f} s.", file=sys.stderr)
        time.sleep(pause_s)
        response = requests.request(method, url, **content, **options)
    response.raise_for_status()
    return response.json()


def _pause_s(retry_after: str, usual_s: float) -> float:
    """``Retry-After`` holds seconds or a date (RFC 9110, section 10.2.3)."""
    try:
        if retry_after.isdigit():
            asked_s = float(retry_after)
        else:
            asked_s = (parsedate_to_datetime(retry_after) - datetime.now(UTC)).total_seconds()
    except (ValueError, TypeError):
        return usual_s
    return min(max(asked_s, 1.0), _LONGEST_PAUSE_S)


def _fault(error: requests.RequestException) -> str:
    if isinstance(error, requests.ConnectionError | requests.Timeout):
        return "is out of reach"
    if error.response is None:
        cause = str(error) if isinstance(error, requests.HTTPError) else "incomplete, or not JSON"
    elif error.response.status_code in _BUSY:
        cause = f"still busy, with status {error.response.status_code}, after {len(_PAUSES_S) + 1} tries"
    else:
        cause = f"status {error.response.status_code}"
    return f"gave no usable answer ({cause})"
