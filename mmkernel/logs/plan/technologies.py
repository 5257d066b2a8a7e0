"""Which columns are about which radio technology."""

import re
from collections.abc import Sequence

from mmkernel.logs.cells import values
from mmkernel.logs.cells.lookup import untaken
from mmkernel.logs.cells.table import Table
from mmkernel.logs.measurements.carriers import numbering_of
from mmkernel.logs.measurements.technologies import technology, technology_in
from mmkernel.logs.names import mentions, rank, technology_of, words
from mmkernel.logs.roles import Roles
from mmkernel.logs.vocabulary import ALIASES, TECHNOLOGY_COLUMNS, UPLINK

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
    """Of some columns, those that are not named after another technology than the reward is."""
    own = "" if table.options.raw_rows else technology_of("".join(roles.get("rate", ())))
    return [name for name in columns if not own or technology_of(name) in ("", own)]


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
