"""Which columns are about which radio technology."""

import re
from collections.abc import Sequence

from mmkernel.logs.cells import values
from mmkernel.logs.cells.lookup import untaken
from mmkernel.logs.cells.table import Table
from mmkernel.logs.measurements.carriers import numbering_of
from mmkernel.logs.measurements.ids import kind
from mmkernel.logs.measurements.technologies import technology, technology_in
from mmkernel.logs.names import alias, buried, mentions, quantity, rank, technology_of, words
from mmkernel.logs.roles import Roles
from mmkernel.logs.vocabulary import ALIASES, NR_IDS, TECHNOLOGY_COLUMNS, UPLINK

_PLAINLY = r"(?i)([2-5]g|gsm|umts|wcdma|lte|nr|e-?utran?|ng-?ran)([-_ +]?(n?sa|a|ca|nr|lte|\+))?"


def technology_column(table: Table, roles: Roles) -> tuple[str, ...]:
    """The column whose values are technologies, if any. Its name matters only if they are unusual."""
    free = untaken(table, roles)
    named = sorted((fit, name) for name in free if (fit := rank(name, TECHNOLOGY_COLUMNS)))
    for _, name in named:
        if any(technology_in(name, text) for text in values.first_texts(table.cells[name], 200)):
            return (name,)
    for name in free:
        if (first := values.first_texts(table.cells[name])) and all(
            re.fullmatch(_PLAINLY, one) for one in first
        ):
            return (name,)
    return ()


def of_its_technology(table: Table, columns: Sequence[str], roles: Roles) -> list[str]:
    """Of some columns, those that are not of another technology than the reward is."""
    own = "" if table.options.raw_rows else _rewards_technology(table, "".join(roles.get("rate", ())))
    return [name for name, found in technologies_of(columns).items() if not own or found in ("", own)]


def technologies_of(columns: Sequence[str]) -> dict[str, str]:
    """The technology of each of a table's columns of ids, or of carriers; empty where nothing tells it.

    Tools that were made for LTE mark only the columns that they added for 5G, as in ``PCI`` and ``NR PCI``.
    So in a table that shows both technologies, a column that names neither is taken for LTE's.
    """
    named = {name: technology_of(name) for name in columns}
    of_nr = {_kind(name) for name, own in named.items() if own == "NR"} - {"site"}
    twins = any(not own and _kind(name) in of_nr for name, own in named.items())
    if not (twins or (of_nr and "LTE" in named.values())):
        return named
    return {name: own or _unnamed_technology(name) for name, own in named.items()}


def _kind(column: str) -> str:
    return "channel" if numbering_of(column) else kind(column)


def _unnamed_technology(column: str) -> str:
    if alias(column, ALIASES["station"]) in NR_IDS:
        return "NR"
    return "" if _kind(column) == "name" else "LTE"


def _rewards_technology(table: Table, reward: str) -> str:
    """As its name says. A bare ``RSRP`` beside ``NR RSRP`` is LTE's, but a bare rate is the whole phone's."""
    named, measured = technology_of(reward), buried(reward)
    if named or not measured or quantity(reward) == "rate":
        return named
    has_twin = any(technology_of(name) == "NR" and buried(name) == measured for name in table.cells)
    return "LTE" if has_twin else ""


def sibling_columns(table: Table, column: str, reward: str) -> list[str]:
    """The other columns of channel numbers, where a log has one for each technology."""
    if numbering_of(column) is None or any(map(technology, words(reward))):  # "NR RSRP" has but one carrier
        return []
    others = [
        name for name in table.cells if name != column and numbering_of(name) and not mentions(name, UPLINK)
    ]
    return [
        name
        for name in others
        if rank(name, ALIASES["carrier"]) and numbering_of(name) != numbering_of(column)
    ]
