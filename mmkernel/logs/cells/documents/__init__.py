"""Nested documents as records: JSON, JSON Lines, GeoJSON, KML and GPX."""

import re
from collections.abc import Collection, Iterator

from mmkernel.io import too_large
from mmkernel.logs import options
from mmkernel.logs.cells.documents.json_records import is_json, json_records
from mmkernel.logs.cells.documents.record import Record
from mmkernel.logs.cells.documents.xml_records import xml_records

__all__ = ["Record", "records_of"]

_REMARKS = re.compile(rb'(?:(?://|#|```)[^\n]*\n)+(?=\s*(?:\{\s*"|\[\s*\{))')
"""Above JSON, which has no comments of its own."""
_XML = re.compile(rb"\s*<(\?xml|!--|!DOCTYPE|(\w+:)?(kml|gpx|Document)[\s>])")


def records_of(data: bytes, name: str, named: Collection[str], notices: list[str]) -> Iterator[Record] | None:
    """The records of a document in UTF-8; ``None`` if the text is none. ``named`` are the user's columns."""
    if remarks := _REMARKS.match(data, 0, 2**12):
        data = b"\n" * remarks[0].count(b"\n") + data[remarks.end() :].rstrip().removesuffix(b"```")
    is_xml = bool(_XML.match(data))
    if not (is_xml or is_json(data)):
        return None
    if len(data) > options.MAX_DOCUMENT_BYTES:
        raise too_large(name, len(data), options.MAX_DOCUMENT_BYTES)
    return xml_records(data, name) if is_xml else json_records(data, name, named, notices)
