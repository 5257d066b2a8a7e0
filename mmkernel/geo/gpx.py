"""The points of GPX 1.0 and 1.1 files."""

from collections.abc import Iterable, Iterator
from xml.etree.ElementTree import Element

from mmkernel.io import local_name


def gpx_points(
    elements: Iterable[Element], tags: tuple[str, ...] = ("trkpt",)
) -> Iterator[tuple[int, dict[str, str]]]:
    """Each point's track, counted from 0, and its values by name, those of its extensions included.

    ``elements`` are those of the document, each as it ends. They are cleared on the way.
    """
    track = 0
    for element in elements:
        name = local_name(element)
        if name in tags:
            values = {
                local_name(part): part.text.strip() for part in element.iter() if part.text and not len(part)
            }
            yield track, values | element.attrib
        if name in ("trkpt", "wpt", "rtept", "trkseg", "trk"):
            track += name == "trk"
            element.clear()
