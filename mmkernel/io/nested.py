"""XML and JSON, within limits. No entity is expanded, and nothing that a document points to is opened."""

import re
from collections.abc import Iterator
from typing import Any, Literal, TextIO
from xml.etree.ElementTree import Element, ParseError, XMLPullParser
from xml.parsers import expat

import numpy as np

from mmkernel.errors import InputError
from mmkernel.io.opening import cut_short, too_large
from mmkernel.io.paths import PathLike
from mmkernel.io.text import PIECE, open_text

MAX_DEPTH = 64
"""Of elements within elements, or of arrays and objects within each other."""
MAX_XML_BYTES = 2**36
"""Of a document that is streamed."""
MAX_ELEMENT_BYTES = 2**26
"""Of the text between two tags, or of one tag, which a parser must hold whole."""

Event = Literal["start", "end"]
_STEP = 2**12
"""Characters. So few elements are alive at once that they do not wake the garbage collector."""
_UNFINISHED = (
    expat.errors.XML_ERROR_NO_ELEMENTS,
    expat.errors.XML_ERROR_UNCLOSED_TOKEN,
    expat.errors.XML_ERROR_PARTIAL_CHAR,
)
_NEITHER_QUOTE_NOR_BRACKET = bytes(set(range(256)) - set(b'"[]{}\n'))


def xml_events(path: PathLike, event: Event, what: str) -> Iterator[Element]:
    """:func:`xml_elements` of a file."""
    with open_text(path) as file:
        yield from xml_elements(file, str(path), event, what)


def xml_elements(file: TextIO, name: str, event: Event, what: str) -> Iterator[Element]:
    """Each element of ``what`` as it starts, or as it ends. The caller clears those that it is done with."""
    depth = 0
    try:
        for kind, element in _events(file, name):
            depth += 1 if kind == "start" else -1
            if depth > MAX_DEPTH:
                raise _too_deep(name)
            if kind == event:
                yield element
    except (ParseError, expat.ExpatError) as error:
        if str(error).startswith(_UNFINISHED):
            raise cut_short(name) from error
        raise InputError(f"{name} is not readable {what} XML: {error}") from error


def local_name(element: Element) -> str:
    """A tag without its namespace."""
    return element.tag.rpartition("}")[2]


def check_json_depth(data: bytes, name: str) -> None:
    """Refuse JSON that is nested too deep, before it is parsed. In JSON Lines, each line counts alone."""
    marks = re.sub(rb"\\.", b"", data).translate(None, _NEITHER_QUOTE_NOR_BRACKET)
    marks = re.sub(rb'"[^"\n]*"?', b"", marks.replace(b'""', b""))
    codes = np.frombuffer(marks, np.uint8)
    depth = np.cumsum(np.isin(codes, list(b"[{")).astype(np.int8) - np.isin(codes, list(b"]}")), dtype=int)
    first = marks.find(b"\n")
    if first > 0 and depth[first] == 0:  # a line that was cut short leaves brackets open
        depth -= depth[np.maximum.accumulate(np.where(codes == ord("\n"), np.arange(len(codes)), first))]
    if depth.max(initial=0) > MAX_DEPTH:
        raise _too_deep(name)


def _events(file: TextIO, name: str) -> Iterator[tuple[str, Element]]:
    def refuse(entity: str, *_: Any) -> None:
        raise InputError(
            f"{name} declares the XML entity {entity!r}; entities are never expanded, so remove it"
        )

    # Entities can be declared only before the root. A second parser sees each piece up to there first.
    prolog: Any = expat.ParserCreate()
    prolog.EntityDeclHandler = refuse
    parser: Any = XMLPullParser(["start", "end"])
    piece, size, pending = file.read(PIECE).lstrip(), 0, 0
    if not piece.startswith("<"):
        raise ParseError("it does not begin with '<'" if piece else "it is empty")
    while piece:
        if prolog:
            prolog.Parse(piece)
        parser.feed(piece)
        size, pending = size + len(piece), pending + len(piece)
        for event in parser.read_events():
            prolog, pending = None, 0
            yield event
        if size > MAX_XML_BYTES:
            raise too_large(name, size, MAX_XML_BYTES)
        if pending > MAX_ELEMENT_BYTES:
            raise too_large(f"one element of {name}", pending, MAX_ELEMENT_BYTES)
        piece = file.read(max(_STEP, pending))  # expat scans an unfinished tag anew for each piece
    if prolog:
        prolog.Parse("", True)
    parser.close()
    yield from parser.read_events()


def _too_deep(name: str) -> InputError:
    return InputError(f"{name} is nested over {MAX_DEPTH} deep, which is the limit; export it as a table")
