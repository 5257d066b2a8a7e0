"""Keep a copy of each table in its page, so that the page reads the same in the site and in a clone.

A page asks for ``docs/tables/NAME.md`` with two lines, between which the table goes:

    <!-- table: NAME -->
    <!-- end of table -->
"""

import re
from pathlib import Path

from eval.tables import write_text

PLACE = re.compile(
    r"^(<!-- table: (?P<name>[\w-]+) -->\n).*?^(<!-- end of table -->)", re.DOTALL | re.MULTILINE
)
_NOT_YET = "*This table has not been measured.*\n"


def table_path(docs: Path, name: str) -> Path:
    return docs / "tables" / f"{name}.md"


def with_tables(docs: Path, text: str) -> str:
    """Return a page's text with the present tables in it."""

    def filled(place: re.Match[str]) -> str:
        path = table_path(docs, place["name"])
        table = path.read_text("utf-8") if path.exists() else _NOT_YET
        return f"{place[1]}\n{table}\n{place[3]}"

    return PLACE.sub(filled, text)


def refresh_pages(docs: Path) -> None:
    """Rewrite the pages whose tables differ from their files."""
    for page in docs.glob("*.md"):
        text = page.read_text("utf-8")
        if (fresh := with_tables(docs, text)) != text:
            write_text(page, fresh)
