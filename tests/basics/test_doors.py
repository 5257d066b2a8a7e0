import compileall
import shutil
import sys
from importlib import import_module

import pytest

DOOR = """
from typing import TYPE_CHECKING

from mmkernel.basics import open_door
from room.light import SHOWN as SHOWN, hidden

if TYPE_CHECKING:
    from room.broken import broken
    from room.heavy import Late as Late, later
    from room.optional import optional

open_door(__name__, extras={"absent_library": "more"})
"""
FILES = {
    "__init__": DOOR,
    "light": "SHOWN = 1\nhidden = 2",
    "heavy": "Late = 3\nlater = 4\nkept_inside = 5",
    "optional": "import absent_library",
    "broken": "import another_absent_library",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "room").mkdir()
    for name, source in FILES.items():
        (tmp_path / "room" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path / "room"
    for name in [name for name in sys.modules if name.partition(".")[0] == "room"]:
        del sys.modules[name]


def test_a_name_imported_as_itself_is_public(folder):
    assert import_module("room").__all__ == ["Late", "SHOWN"]


def test_a_name_is_listed_at_once_and_loads_on_first_use(folder):
    room = import_module("room")
    assert {"SHOWN", "hidden", "Late", "later"} <= set(dir(room))
    assert "room.heavy" not in sys.modules
    assert (room.SHOWN, room.hidden, room.Late, room.later) == (1, 2, 3, 4)


def test_a_module_that_offers_names_is_an_attribute(folder):
    assert import_module("room").heavy.kept_inside == 5


def test_what_is_not_offered_is_not_found(folder):
    with pytest.raises(AttributeError, match="'room' has no attribute 'kept_inside'"):
        _ = import_module("room").kept_inside


def test_a_missing_library_names_its_extra_if_it_has_one(folder):
    room = import_module("room")
    with pytest.raises(ModuleNotFoundError, match=r"optional needs absent_library.* named more"):
        _ = room.optional
    with pytest.raises(ModuleNotFoundError, match="No module named 'another_absent_library'"):
        _ = room.broken


def test_a_door_opens_from_a_zip_file(folder, monkeypatch):
    archive = shutil.make_archive(folder.parent / "packed", "zip", folder.parent, "room")
    shutil.rmtree(folder)
    monkeypatch.syspath_prepend(archive)
    assert import_module("room").later == 4


def test_a_door_without_its_source_says_so(folder):
    compileall.compile_dir(folder, quiet=1, legacy=True)
    (folder / "__init__.py").unlink()
    with pytest.raises(ImportError, match="with its source files"):
        import_module("room")
