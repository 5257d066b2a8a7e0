"""`python -m eval.manual` on a clone with stand-in scripts, and the real manual against its table files."""

import pytest

from eval.manual.command import main
from eval.manual.pages import PLACE, table_path, with_tables
from eval.manual.studies import STUDIES, Study
from eval.processes import ROOT
from eval.tables import markdown_table

DOCS = ROOT / "docs"
PAGES = {page.name: page.read_text("utf-8") for page in sorted(DOCS.glob("*.md"))}
WRITES = """
import sys
from helper import VALUE

open("runs", "a").write("x")
open(sys.argv[2] + "/good.md", "w").write(f"| {VALUE} |")
"""
KNOWN = {
    "fails": Study("fails", 2, ("bad",)),
    "good": Study("good", 1, ("good",)),
    "lacks": Study("good", 4, ("absent",), data=("no such file",)),
    "prints": Study("prints", 1, ("printed",), timed=True, prints=True),
}


@pytest.fixture
def clone(tmp_path, monkeypatch):
    monkeypatch.setattr("eval.manual.origin._machine", lambda: "a machine")
    files = {
        "good.py": WRITES,
        "helper.py": "VALUE = 1",
        "fails.py": "import sys; open(sys.argv[2] + '/bad.md', 'w').write('| half |'); sys.exit(3)",
        "prints.py": "print('| shown |')",
        "mmkernel/room.py": "SIZE = 1",
        "docs/page.md": "Before.\n<!-- table: good -->\n<!-- end of table -->\nAfter.\n",
        "docs/tables/bad.md": "| old |",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path


def test_a_failure_keeps_its_old_table_and_stops_no_other(clone, capsys):
    assert main(["--workers", "1"], clone, KNOWN) == 1
    assert (clone / "docs/tables/bad.md").read_text() == "| old |"
    assert (clone / "docs/tables/printed.md").read_text().startswith("| shown |")
    page = (clone / "docs/page.md").read_text()
    assert "| 1 |\n\n*Measured with mmkernel" in page and page.endswith("After.\n")
    assert "lacks: skipped, since it needs no such file" in capsys.readouterr().out
    main(["--list"], clone, KNOWN)
    assert "| good | 1 | current |" in (listing := capsys.readouterr().out) and "about 2 core" in listing


def test_a_study_is_made_again_only_when_its_code_has_changed(clone):
    def runs_after(name, text):
        (clone / name).write_text(text)
        assert main(["--only", "good"], clone, KNOWN) == 0
        return len((clone / "runs").read_text())

    assert runs_after("helper.py", "VALUE = 1") == 1
    assert runs_after("mmkernel/room.py", '"""A docstring."""\nSIZE = 1  # and a comment') == 1
    assert runs_after("mmkernel/room.py", "SIZE = 2") == 2
    assert runs_after("helper.py", "VALUE = 22") == 3
    assert "| 22 |" in (clone / "docs/page.md").read_text()


def test_no_table_is_taken_from_code_that_changed_meanwhile(clone):
    (clone / "good.py").write_text(WRITES + "open('mmkernel/room.py', 'w').write('SIZE = 2')")
    assert main(["--only", "good"], clone, KNOWN) == 1
    assert not (clone / "docs/tables/good.md").exists()


def test_a_smoke_test_leaves_the_manual_alone(clone):
    before = (clone / "docs/page.md").read_text()
    assert main(["--only", "good", "--tiny"], clone, KNOWN) == 0
    assert (clone / "docs/page.md").read_text() == before
    assert "A smoke test" in (clone / "out/manual/tiny/docs/page.md").read_text()


def test_a_number_gets_a_minus_and_a_name_keeps_its_hyphen():
    text = markdown_table(["a|b"], [["-1.5, -2"], ["`floor = -300` in UMi-3"]])
    assert text == "| a\\|b |\n|---|\n| −1.5, −2 |\n| `floor = -300` in UMi-3 |\n"


def test_the_pages_show_what_the_table_files_hold():
    differing = [name for name, text in PAGES.items() if with_tables(DOCS, text) != text]
    assert not differing, "run python -m eval.manual --pages"


def test_every_table_has_a_script_and_a_page_and_says_where_it_came_from():
    made = {name for study in STUDIES.values() for name in study.tables}
    shown = {place["name"] for text in PAGES.values() for place in PLACE.finditer(text)}
    stored = {path.stem for path in (DOCS / "tables").iterdir()}
    assert stored <= shown <= made
    for name in stored:
        origin = table_path(DOCS, name).read_text("utf-8").splitlines()[-1]
        assert origin.startswith("*Measured with mmkernel"), name
