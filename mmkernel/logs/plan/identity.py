"""Which columns tell one cell from another."""

import itertools
import re
import shlex
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mmkernel.basics import Bools
from mmkernel.logs import vocabulary
from mmkernel.logs.cells import values
from mmkernel.logs.cells.lookup import locate, matches, untaken
from mmkernel.logs.cells.table import Table, spell_rows
from mmkernel.logs.cells.values import sample_of
from mmkernel.logs.evidence import nearly_all, several
from mmkernel.logs.measurements.ids import CELLS_IN_SITE, PCI_COUNT, IdColumns, Scheme, commonest, kind
from mmkernel.logs.measurements.technologies import ANCHORED
from mmkernel.logs.names import alias, key, mentions
from mmkernel.logs.plan.columns import is_flag, refuse_twins
from mmkernel.logs.plan.technologies import of_its_technology, technology_column
from mmkernel.logs.roles import Roles
from mmkernel.logs.vocabulary import ALIASES, AREAS, DEVICES, GATEWAYS, NETWORKS

_NEARLY_ALL = 0.95
_SAMPLE_ROWS = 2000
_ADDRESS = r"(?i)(eui-)?(?=.*[a-f:-])[0-9a-f]{2}([:-]?[0-9a-f]{2}){5}(([:-]?[0-9a-f]{2}){2})?"
_CODE = r"(?i)[-+]?\d+([.,' ]\d{3})*(\.0)?|(0x)?[0-9a-f]{1,8}"


def id_candidates(table: Table, roles: Roles, aliases: tuple[str, ...]) -> list[str]:
    """The columns that are named as ids, best first: those of the reward's technology, if there are any."""
    names = [name for name in matches(table, aliases, roles) if not is_flag(table, name)]
    if any(alias(name, aliases) in GATEWAYS for name in names):
        names = [name for name in names if alias(name, aliases) != "node"]
    return of_its_technology(table, names, roles) or names


def find_id_columns(
    table: Table, roles: Roles, aliases: tuple[str, ...] = ALIASES["station"], named: Collection[str] = ()
) -> IdColumns:
    """The columns that may name a table's stations. Those of the ``named`` roles were chosen by the user."""
    others = {role: names for role, names in roles.items() if role not in ("station", "technology")}
    technology = roles.get("technology", ())
    if not technology and "technology" not in named and table.options.guess:
        technology = technology_column(table, others)
    areas = of_its_technology(table, matches(table, AREAS, others), roles)
    ids = IdColumns(
        table,
        columns=roles["station"] if table.wide else tuple(id_candidates(table, others, aliases)),
        technology=technology,
        carriers=roles.get("carrier", ()),
        area=tuple(name for name in areas if holds_codes(table, name))[:1],
        network=tuple(name for name in matches(table, NETWORKS, others) if (name,) != technology)[:1],
        spells_technology="technology" in named or "station" not in named,
    )
    columns = tuple(name for name in ids.columns if len(ids.columns) < 2 or _names_cells(ids, name))
    columns = columns or ids.columns or tuple(address_columns(table, others))
    return ids if columns == ids.columns else replace(ids, columns=columns)


def _names_cells(ids: IdColumns, column: str) -> bool:
    own = ids.read((column,))
    codes = own.codes[own.codes >= 0][:_SAMPLE_ROWS]
    distinct, codes = np.unique(codes, return_inverse=True)

    def holds(pattern: str) -> bool:
        fits = np.array([bool(re.fullmatch(pattern, key(own.names[at]))) for at in distinct], bool)
        return not len(codes) or nearly_all(fits[codes])

    if holds(vocabulary.SURROUNDINGS):
        return False
    if holds(f"{vocabulary.CELL_KINDS}|{vocabulary.RANKS}"):
        return not any(_finer(ids, (other,), (column,)) for other in ids.columns)
    return not ("serving" in key(column) and holds("[01]"))


def plain_schemes(ids: IdColumns) -> list[Scheme]:
    """One for each column, best first. A cell's number goes with its site, as it repeats at others."""
    # G-NetTrack's hexadecimal site says no more than the global id beside it.
    spare = "hex" in key("".join(ids.site)) and any(kind(name) == "global" for name in ids.columns)
    within_site = [] if spare else _numbered_within_site(ids)
    return [(*ids.site, name) if name in within_site else (name,) for name in ids.columns]


def _numbered_within_site(ids: IdColumns) -> list[str]:
    """The columns of cells. If only some ever share a row with the site, the others report something else."""
    cells = [name for name in ids.columns if kind(name) == "cell"]
    if len(cells) < 2 or not ids.site:
        return cells
    return [name for name in cells if ids.read((*ids.site, name)).names] or cells


def every_scheme(ids: IdColumns) -> list[Scheme]:
    """All that another file may have used for the same stations."""
    plain = [*plain_schemes(ids), *((name,) for name in ids.columns)]
    more = [
        (*scheme, *extra)
        for scheme in plain
        for size in (1, 2)
        for extra in itertools.combinations(_qualifiers(ids, scheme), size)
    ]
    return list(dict.fromkeys([*plain, *more]))


def best_scheme(ids: IdColumns, rows: Bools, aliases: tuple[str, ...] = ALIASES["station"]) -> Scheme:
    """The first that is known on nearly as many of ``rows`` as any, and does not merge cells."""
    refuse_twins(ids.table, "station", aliases, list(ids.columns))
    schemes, notices = plain_schemes(ids), ids.table.notices
    if not schemes:
        return ()
    known = {scheme: (ids.read(scheme).codes[rows] >= 0).sum() for scheme in schemes}
    fine = [scheme for scheme in schemes if scheme == schemes[0] or kind(scheme[-1]) != "site"]
    fine = [scheme for scheme in fine if not _merges(ids, scheme, schemes)]
    best = next(s for s in fine if known[s] >= _NEARLY_ALL * max(known[other] for other in fine))
    if best != (first := schemes[0]):
        unknown = spell_rows(rows.sum() - known[first])
        why = f"is unknown on {unknown}" if first in fine else "is the same for several cells"
        notices.append(
            f"{'+'.join(first)!r} {why}, so stations are told apart by {'+'.join(best)!r}; "
            "--column station=NAME says otherwise."
        )
    for column in _qualifiers(ids, best):
        if (column,) == ids.technology and _has_carriers(ids, rows):
            continue  # the carrier tells cells apart, and a phone's icon may change within one
        if (column,) == ids.technology:
            _check_anchors(ids, best, rows)
        if parted := _parted_rows(ids, best, column, rows):
            notices.append(
                f"One {'+'.join(best)!r} occurs with several {column!r}, so both name a station, which parts "
                f"{spell_rows(parted)} from the rest; --column station=NAME says otherwise."
            )
            best = (*best, column)
    telling = [s for s in fine if kind(s[-1]) != "physical" or kind(best[-1]) == "site"]
    if reused := next((s for s in telling if _finer(ids, s, best)), None):
        option = shlex.quote(f"station={'+'.join(reused)}")
        notices.append(
            f"Some stations cover several {'+'.join(reused)!r}; --column {option} parts them, and drops the "
            "rows that have none."
        )
    return best


def _has_carriers(ids: IdColumns, rows: Bools) -> bool:
    return bool(ids.carrier) and (ids.read(ids.carrier).codes[rows] >= 0).sum() >= _NEARLY_ALL * rows.sum()


def _check_anchors(ids: IdColumns, scheme: Scheme, rows: Bools) -> None:
    anchored, plain = (ids.read(scheme).codes[rows & (ids.radio == name)] for name in (ANCHORED, "LTE"))
    if np.isin(anchored[anchored >= 0], plain).any():
        option = shlex.quote(f"station={'+'.join((*scheme, *ids.technology))}")
        ids.table.notices.append(
            f"One {'+'.join(scheme)!r} occurs on LTE and on non-standalone 5G, and was taken for the LTE "
            f"anchor's; --column {option} parts the two."
        )


def _merges(ids: IdColumns, scheme: Scheme, schemes: list[Scheme]) -> bool:
    """Whether a scheme is a cell's number with no site, and another tells more cells apart."""
    if len(scheme) > 1 or kind(scheme[0]) != "cell":
        return False
    rivals = ("global", "physical") if _below(ids, scheme, CELLS_IN_SITE) else ("global",)
    return any(_scope(ids, other) in rivals and _finer(ids, other, scheme) for other in schemes)


def _scope(ids: IdColumns, scheme: Scheme) -> str:
    """The kind of a scheme, where a cell's number that is too large to be a local one is global."""
    if len(scheme) == 1 and kind(scheme[0]) == "cell" and several(ids.read(scheme).row_numbers() >= 2**16):
        return "global"
    return kind(scheme[-1])


def _finer(ids: IdColumns, scheme: Scheme, other: Scheme) -> bool:
    """Whether a scheme tells more cells apart than another, on more than the odd row."""
    if scheme == other:
        return False
    mine, theirs = ids.read(scheme).codes, ids.read(other).codes
    both = (mine >= 0) & (theirs >= 0)
    mine, theirs = mine[both], theirs[both]
    more = np.count_nonzero(np.bincount(mine)) > np.count_nonzero(np.bincount(theirs))
    return bool(more) and several(commonest(theirs, mine)[theirs] != mine)


def _below(ids: IdColumns, scheme: Scheme, limit: int) -> bool:
    return nearly_all(ids.read(scheme).row_numbers() < limit)


def _qualifiers(ids: IdColumns, scheme: Scheme) -> Scheme:
    """The columns within which alone an id is unique."""
    if len(scheme) > 1 or kind(scheme[0]) not in ("cell", "physical"):
        return ()
    if kind(scheme[0]) == "physical":
        return (*ids.carrier, *ids.technology, *ids.network)
    carrier = (*ids.carrier, *ids.technology) if _below(ids, scheme, PCI_COUNT) else ()
    return (*carrier, *ids.area, *ids.network)


def _parted_rows(ids: IdColumns, scheme: Scheme, column: str, rows: Bools) -> int:
    """How many rows have another ``column`` than is usual for their id; 0 if a late update explains them."""
    if kind(scheme[0]) == "cell" and not _below(ids, scheme[:1], 2**16):
        return 0
    own, joined = ids.read(scheme).codes[rows], ids.read((*scheme, column)).codes[rows]
    known = joined >= 0
    if not known.any() or known.sum() < _NEARLY_ALL * (own >= 0).sum():
        return 0
    parted = commonest(own, joined)[own[known]] != joined[known]
    return int(parted.sum()) if several(parted) else 0


def choose_schemes(
    files: Sequence[IdColumns], rows: Sequence[Bools], stored: Scheme, names: Collection[str]
) -> list[Scheme]:
    """A scheme for each file: the same for all, if they have the columns for it.

    Args:
        files: Their columns.
        rows: Those of each file that count.
        stored: The scheme of an earlier log, if it is known.
        names: That log's stations, which these files must name as it did.
    """
    if names:
        return [_as_before(file, counted, stored, names) for file, counted in zip(files, rows, strict=True)]
    first = files[0]
    if len(files) == 1 or not set(first.columns).intersection(*(file.columns for file in files)):
        return [best_scheme(file, counted) for file, counted in zip(files, rows, strict=True)]
    qualifiers = (*first.carriers, *first.technology, *first.area, *first.network)
    used = [name for name in (*first.columns, *qualifiers) if all(name in file.table.cells for file in files)]
    cells = {
        name: pd.concat([values.texts(f.table.cells[name]) for f in files], ignore_index=True)
        for name in used
    }
    lines = np.concatenate([file.table.lines for file in files])
    roles = {"carrier": first.carriers, "technology": first.technology, "station": first.columns}
    roles = {role: tuple(name for name in names if name in used) for role, names in roles.items()}
    together = find_id_columns(replace(first.table, cells=pd.DataFrame(cells), lines=lines), roles)
    return [best_scheme(together, np.concatenate(rows))] * len(files)


def _as_before(file: IdColumns, rows: Bools, stored: Scheme, names: Collection[str]) -> Scheme:
    if stored and (found := locate(file.table, stored)):
        return found
    earlier = set(names)

    def share(scheme: Scheme) -> float:
        ids = file.read(scheme)
        return float(np.array([*(name in earlier for name in ids.names), False])[ids.codes[rows]].sum())

    best = max(every_scheme(file), key=share, default=())
    return best if best and share(best) else best_scheme(file, rows)


def holds_codes(table: Table, column: str) -> bool:
    """Whether a column holds numbers, as a tracking area does, and not words such as "urban"."""
    sample = sample_of(table, column)
    return bool(sample.str.fullmatch(_CODE).mean() > 0.5 and sample.str.contains(r"\d").any())


def address_columns(table: Table, roles: Roles) -> list[str]:
    """The first column of MAC or EUI-64 addresses in which several recur, unless they are the devices'."""
    for name in untaken(table, roles):
        first = values.first_texts(table.cells[name])
        if not first or mentions(name, DEVICES) or not all(re.fullmatch(_ADDRESS, text) for text in first):
            continue
        if 1 < table.cells[name].nunique() <= len(table.lines) / 2:
            return [name]
    return []
