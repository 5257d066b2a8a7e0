import bz2
import gzip
import json
import lzma
import os
import zipfile

import pytest
from hypothesis import given, strategies as st

from mmkernel.errors import InputError
from mmkernel.io import atomic_path, check_json_depth, first_text, nested, read_unpacked, xml_events


@pytest.mark.parametrize("text", ["BZ_zone,time\n4,0\n", "BZh1,time\n4,0\n", "PK,time\n"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_text_is_text_whatever_it_begins_with(tmp_path, text, pack):
    (path := tmp_path / "file").write_bytes(pack(text.encode()))
    assert first_text(path) == read_unpacked(path, 100).decode() == text


def test_a_zip_of_one_file_is_streamed_and_a_missing_file_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "file", "w") as archive:
        archive.writestr("town.osm", "<osm><node/></osm>".encode("utf-16"))
    assert [element.tag for element in xml_events(tmp_path / "file", "end", "map")] == ["node", "osm"]
    with pytest.raises(InputError, match=r"cannot read .*absent: No such file"):
        first_text(tmp_path / "absent")


@pytest.mark.parametrize("padding", ["", f"<!--{' ' * 200_000}-->"])
@pytest.mark.parametrize("entity", ['a "text"', 'a SYSTEM "secret.txt"', '% a SYSTEM "secret.txt"'])
def test_no_entity_is_expanded(tmp_path, entity, padding):
    (path := tmp_path / "file").write_text(f"{padding}<!DOCTYPE r [<!ENTITY {entity}>]><r>&a;</r>")
    with pytest.raises(InputError, match="never expanded"):
        list(xml_events(path, "end", "test"))


def test_a_document_type_is_not_opened(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.dtd").write_text('<!ENTITY a "secret">')
    (path := tmp_path / "file").write_text('<!DOCTYPE r SYSTEM "own.dtd"><r>&amp;</r>')
    assert next(xml_events(path, "end", "test")).text == "&"
    path.write_text('<!DOCTYPE r SYSTEM "own.dtd"><r>&a;</r>')
    with pytest.raises(InputError, match="undefined entity"):
        list(xml_events(path, "end", "test"))


@pytest.mark.parametrize("limit", ["MAX_XML_BYTES", "MAX_ELEMENT_BYTES"])
def test_xml_has_limits_of_size(tmp_path, monkeypatch, limit):
    (path := tmp_path / "file").write_text(f"<r a='{'x' * 300_000}'/>")
    assert len(list(xml_events(path, "end", "test"))) == 1
    monkeypatch.setattr(nested, limit, 100_000)
    with pytest.raises(InputError, match="the limit is 100,000"):
        list(xml_events(path, "end", "test"))


def depth(value):
    inner = value.values() if isinstance(value, dict) else value
    return 1 + max(map(depth, inner), default=0) if isinstance(value, dict | list) else 0


TEXT = st.text('[]{}"\\\n', max_size=4)


@given(
    st.recursive(TEXT, lambda inner: st.lists(inner) | st.dictionaries(TEXT, inner)),
    st.sampled_from([None, 1]),
)
def test_the_depth_of_json_is_that_of_its_parsed_value(value, indent):
    for _ in range(nested.MAX_DEPTH - depth(value)):
        value = [value]
    check_json_depth(json.dumps(value, indent=indent).encode(), "file")
    with pytest.raises(InputError, match="nested over"):
        check_json_depth(json.dumps([value], indent=indent).encode(), "file")


def test_lines_that_were_cut_short_do_not_add_up():
    check_json_depth(b'{"a": 1}\n' + b'{"a": {"b\n' * 100, "file")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(KeyError), atomic_path(path) as scratch:
        scratch.write_text("half")
        raise KeyError
    assert [(own.name, own.read_text()) for own in tmp_path.iterdir()] == [("file", "old")]


def test_a_write_clears_away_the_scratch_files_that_killed_ones_left(tmp_path):
    names = [".0123abcd.a[1].npz", ".4567abcd.a[1].npz", ".0123abcd.b.npz", ".my-notes.a[1].npz"]
    for name in names:
        (tmp_path / name).touch()
        if name != names[1]:  # whose writer is still at work
            os.utime(tmp_path / name, (1e9, 1e9))
    with atomic_path(tmp_path / "a[1].npz") as scratch:
        scratch.touch()
    assert {path.name for path in tmp_path.iterdir()} == {*names[1:], "a[1].npz"}
