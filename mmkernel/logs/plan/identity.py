"""Which columns tell one cell from another, and which cells share a site."""

import itertools
import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mmkernel.arrays import Bools, Ints
from mmkernel.logs import vocabulary
from mmkernel.logs.cells import values
from mmkernel.logs.cells.lookup import locate, matches, untaken
from mmkernel.logs.cells.table import TEXT, Table
from mmkernel.logs.measurements.carriers import sibling_columns
from mmkernel.logs.names import alias, key, mentions
from mmkernel.logs.plan.columns import is_flag, refuse_twins
from mmkernel.logs.plan.technologies import ANCHORED, technologies, technology_column
from mmkernel.logs.roles import Roles
from mmkernel.logs.vocabulary import (
    ALIASES,
    AREAS,
    CELLS,
    DEVICES,
    GATEWAYS,
    GLOBAL_IDS,
    NETWORKS,
    PHYSICAL_IDS,
    SITES,
)

Scheme = tuple[str, ...]
"""The columns that together name a station."""

_KINDS = {"global": GLOBAL_IDS, "cell": CELLS, "site": SITES, "physical": PHYSICAL_IDS}
_PHYSICAL_IDS = 1008  # in NR; LTE has half as many
CELLS_IN_SITE = 256  # an ECI is the eNB's id and then eight bits for the cell
_NEARLY_ALL = 0.95
_GROUPED = r"\d{1,3}([,. ']\d{3})+"
_ROUNDED = r"\d[.,]\d{1,5}e\+\d\d"  # how a spreadsheet saves a long number
_ADDRESS = r"(?i)(eui-)?(?=.*[a-f:-])[0-9a-f]{2}([:-]?[0-9a-f]{2}){5}(([:-]?[0-9a-f]{2}){2})?"
_CODE = r"(?i)[-+]?\d+([.,' ]\d{3})*(\.0)?|(0x)?[0-9a-f]{1,8}"
_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Ids:
    """Each row's index into ``names``; -1 where the id is blank or a placeholder."""

    codes: Ints
    names: list[str]

    def without(self, unknown: Bools) -> "Ids":
        """With no id on the rows whose name is ``unknown``."""
        renumbered = np.append(np.where(unknown, -1, np.cumsum(~unknown) - 1), -1)
        return Ids(renumbered[self.codes], list(itertools.compress(self.names, ~unknown)))

    def numbers(self) -> np.ndarray:
        """Each name as a number; NaN where it is not one."""
        names = pd.Series(self.names, dtype=TEXT)
        names = names.mask(names.str.fullmatch(_GROUPED), names.str.replace(r"\D", "", regex=True))
        return pd.to_numeric(names.astype(object), errors="coerce").to_numpy(float)


def kind(column: str) -> str:
    """``global``, ``cell``, ``site``, ``physical``, or ``name`` for any other id."""
    found = alias(column, ALIASES["station"])
    return next((name for name, aliases in _KINDS.items() if found in aliases), "name")


class IdColumns:
    """The columns of a table that may name its stations."""

    def __init__(
        self,
        table: Table,
        roles: Roles,
        aliases: tuple[str, ...] = ALIASES["station"],
        named: Collection[str] = (),
    ) -> None:
        """The columns of the ``named`` roles were chosen by the user, and are taken just as they are."""
        self.table, self.aliases, self._named = table, aliases, named
        self._read: dict[Scheme, Ids] = {}
        self._others = others = {role: names for role, names in roles.items() if role != "station"}
        self.technology = technology_column(table, roles)
        self.carrier = roles.get("carrier", ())
        self.more_carriers: list[str] = []
        if self.carrier and "carrier" not in named:
            self.more_carriers = sibling_columns(table, self.carrier[0], "".join(roles.get("rate", ())))
        self.columns = [name for name in matches(table, aliases, others) if not is_flag(table, name)]
        if any(alias(name, aliases) in GATEWAYS for name in self.columns):
            self.columns = [name for name in self.columns if alias(name, aliases) != "node"]
        if table.wide:
            self.columns = list(roles["station"])
        if len(self.columns) > 1:
            self.columns = [name for name in self.columns if self._names_cells(name)] or self.columns
        self.columns = self.columns or address_columns(table, others)
        self.area = tuple(name for name in matches(table, AREAS, others) if holds_codes(table, name))[:1]
        networks = matches(table, NETWORKS, others)
        self.network = tuple(name for name in networks if (name,) != self.technology)[:1]
        self.site = tuple(name for name in self.columns if kind(name) == "site")[:1]

    @cached_property
    def radio(self) -> np.ndarray:
        """Each row's technology; empty where it is not known."""
        return technologies(self.table, self.technology)

    def _names_cells(self, column: str) -> bool:
        names = set(self.read((column,)).names)
        if all(re.fullmatch(vocabulary.SURROUNDINGS, key(name)) for name in names):
            return False
        if all(re.fullmatch(f"{vocabulary.CELL_KINDS}|{vocabulary.RANKS}", key(name)) for name in names):
            return not any(self._finer((other,), (column,)) for other in self.columns)
        return not ("serving" in key(column) and names <= {"0", "1"})

    def read(self, scheme: Scheme) -> Ids:
        """The ids under a scheme, whose parts are joined by ``/``."""
        if scheme not in self._read:
            self._read[scheme] = self._single(scheme[0]) if len(scheme) == 1 else self._joined(scheme)
        return self._read[scheme]

    def _single(self, column: str) -> Ids:
        if (column,) == self.technology and "station" not in self._named:
            codes, found = pd.factorize(np.where(self.radio == ANCHORED, "LTE", self.radio))
            return Ids(codes, found.tolist()).without(found == "")
        ids = self._without_placeholders(column)
        for other in self.more_carriers if (column,) == self.carrier else ():
            more = self._without_placeholders(other)
            filled = np.where((ids.codes < 0) & (more.codes >= 0), more.codes + len(ids.names), ids.codes)
            codes, names = pd.factorize(pd.Series([*ids.names, *more.names], dtype=TEXT))
            ids = Ids(np.append(codes, -1)[filled], list(names))
        return ids

    def _without_placeholders(self, column: str) -> Ids:
        ids = Ids(*values.labels(self.table, (column,)))
        numbers, text = ids.numbers(), pd.Series(ids.names, dtype=TEXT).str.lower()
        unknown = text.str.removeprefix("0x").isin(vocabulary.NO_ID_WORDS + vocabulary.NO_ID_HEX)
        unknown = (unknown | text.str.fullmatch(vocabulary.NO_ADDRESS)).to_numpy(bool)
        unknown = unknown | np.isin(numbers, vocabulary.NO_ID)
        rounded = text.str.fullmatch(_ROUNDED).to_numpy(bool)
        unknown |= rounded & np.isclose(numbers[:, None], vocabulary.NO_VALUE, rtol=2e-3).any(axis=1)
        if (lost := rounded & ~unknown).any():
            self.table.notices.append(
                f"{column!r} has ids such as {ids.names[lost.argmax()]!r}, which a spreadsheet has rounded, "
                "so cells may share one; export the column as text, or pass --column station=NAME."
            )
        others = numbers[(numbers > 0) & ~unknown]
        if kind(column) in ("global", "cell") and len(others) and others.min() >= 2**16:
            unknown |= numbers == 0
        if kind(column) == "physical":
            unknown |= np.isin(numbers, [mark for mark in vocabulary.MARKS if not 0 <= mark < _PHYSICAL_IDS])
        return ids.without(unknown)

    def _joined(self, scheme: Scheme) -> Ids:
        head, last = self.read(scheme[:-1]), self.read(scheme[-1:])
        return Ids(*values.joined(head.codes, head.names, last.codes, last.names))

    def plain_schemes(self) -> list[Scheme]:
        """One for each column, best first. A cell's number goes with its site, as it repeats at others."""
        # G-NetTrack's hexadecimal site says no more than the global id beside it.
        spare = "hex" in key("".join(self.site)) and any(kind(name) == "global" for name in self.columns)
        return [
            (*self.site, name) if kind(name) == "cell" and not spare else (name,) for name in self.columns
        ]

    def every_scheme(self) -> list[Scheme]:
        """All that another file may have used for the same stations."""
        plain = [*self.plain_schemes(), *((name,) for name in self.columns)]
        more = [
            (*scheme, *extra)
            for scheme in plain
            for size in (1, 2)
            for extra in itertools.combinations(self._qualifiers(scheme), size)
        ]
        return list(dict.fromkeys([*plain, *more]))

    def best_scheme(self, rows: Bools) -> Scheme:
        """The first that is known on nearly as many of ``rows`` as any, and does not merge cells."""
        refuse_twins(self.table, "station", self.aliases, self.columns)
        schemes = self.plain_schemes()
        if not schemes:
            self.table.notices.extend(hints(self.table, self._others))
            return ()
        known = {scheme: (self.read(scheme).codes[rows] >= 0).sum() for scheme in schemes}
        fine = [scheme for scheme in schemes if scheme == schemes[0] or kind(scheme[-1]) != "site"]
        fine = [scheme for scheme in fine if not self._merges(scheme, schemes)]
        best = next(s for s in fine if known[s] >= _NEARLY_ALL * max(known[other] for other in fine))
        if best != (first := schemes[0]):
            why = "is the same for several cells" if first not in fine else "is unknown on some rows"
            self.table.notices.append(
                f"{'+'.join(first)!r} {why}, so stations are told apart by {'+'.join(best)!r}."
            )
        for column in self._qualifiers(best):
            if (column,) == self.technology and self._has_carriers(rows):
                continue  # the carrier tells cells apart, and a phone's icon may change within one
            if (column,) == self.technology:
                self._check_anchors(best, rows)
            if self._splits(best, column, rows):
                self.table.notices.append(
                    f"One {'+'.join(best)!r} occurs with several {column!r}, so both name a station."
                )
                best = (*best, column)
        if reused := next((s for s in fine if kind(s[-1]) != "physical" and self._finer(s, best)), None):
            self.table.notices.append(
                f"Some stations cover several {'+'.join(reused)!r}; --column station={'+'.join(reused)} "
                "parts them, and drops the rows that have none."
            )
        return best

    def _has_carriers(self, rows: Bools) -> bool:
        return (
            bool(self.carrier)
            and (self.read(self.carrier).codes[rows] >= 0).sum() >= _NEARLY_ALL * rows.sum()
        )

    def _check_anchors(self, scheme: Scheme, rows: Bools) -> None:
        anchored, plain = (self.read(scheme).codes[rows & (self.radio == name)] for name in (ANCHORED, "LTE"))
        if np.isin(anchored[anchored >= 0], plain).any():
            self.table.notices.append(
                f"One {'+'.join(scheme)!r} occurs on LTE and on non-standalone 5G, and was taken for the LTE "
                f"anchor's; --column station={'+'.join((*scheme, *self.technology))} parts the two."
            )

    def _merges(self, scheme: Scheme, schemes: list[Scheme]) -> bool:
        """Whether a scheme is a cell's number with no site, and another tells more cells apart."""
        if len(scheme) > 1 or kind(scheme[0]) != "cell":
            return False
        rivals = ("global", "physical") if self._below(scheme, CELLS_IN_SITE) else ("global",)
        return any(self._scope(other) in rivals and self._finer(other, scheme) for other in schemes)

    def _scope(self, scheme: Scheme) -> str:
        """The kind of a scheme, where a cell's number that is too large to be a local one is global."""
        large = len(scheme) == 1 and bool((self.read(scheme).numbers() >= 2**16).any())
        return "global" if large and kind(scheme[0]) == "cell" else kind(scheme[-1])

    def _finer(self, scheme: Scheme, other: Scheme) -> bool:
        mine, theirs = self.read(scheme).codes, self.read(other).codes
        both = (mine >= 0) & (theirs >= 0)
        return scheme != other and len(np.unique(mine[both])) > len(np.unique(theirs[both]))

    def _below(self, scheme: Scheme, limit: int) -> bool:
        numbers = self.read(scheme).numbers()
        return bool((numbers < limit).any() and not (numbers >= limit).any())

    def _qualifiers(self, scheme: Scheme) -> Scheme:
        """The columns within which alone an id is unique."""
        if len(scheme) > 1 or kind(scheme[0]) not in ("cell", "physical"):
            return ()
        if kind(scheme[0]) == "physical":
            return (*self.carrier, *self.technology, *self.network)
        carrier = (*self.carrier, *self.technology) if self._below(scheme, _PHYSICAL_IDS) else ()
        return (*carrier, *self.area, *self.network)

    def _splits(self, scheme: Scheme, column: str, rows: Bools) -> bool:
        """Whether ids recur with other values of ``column``, on more rows than a late update explains."""
        if kind(scheme[0]) == "cell" and not self._below(scheme[:1], 2**16):
            return False
        own, joined = self.read(scheme).codes[rows], self.read((*scheme, column)).codes[rows]
        known = joined >= 0
        if not known.any() or known.sum() < _NEARLY_ALL * (own >= 0).sum():
            return False
        return bool((commonest(own, joined)[own[known]] != joined[known]).mean() >= 0.01)

    def sites(self, scheme: Scheme) -> dict[str, str]:
        """By station name, its site, where a column or an LTE cell's global id tells it."""
        ids = self.read(scheme)
        site = self.site_ids()
        if site is None:
            return {}
        found = commonest(ids.codes, site.codes, len(ids.names))
        return {name: site.names[code] for name, code in zip(ids.names, found, strict=True) if code >= 0}

    def site_ids(self) -> Ids | None:
        """Each row's site. Several of the names may be the same."""
        if self.site:
            return self.read(self.site)
        lte = any(word in key(name) for name in self.table.cells for word in ("rsrp", "earfcn", "eci"))
        for column in self.columns:
            if lte and kind(column) in ("global", "cell") and alias(column, GLOBAL_IDS) != "nci":
                ids = self.read((column,))
                numbers = ids.numbers()
                if len(numbers) and numbers.max() >= 2**16 and (numbers < 2**28).all():
                    return Ids(ids.codes, [str(int(number) // CELLS_IN_SITE) for number in numbers])
        return None


def commonest(groups: Ints, codes: Ints, size: int | None = None) -> Ints:
    """For each group from 0 up, the code that most of its rows have; -1 if none has one."""
    known = (groups >= 0) & (codes >= 0)
    counts = pd.DataFrame({"group": groups[known], "code": codes[known]}).value_counts(ascending=True)
    found = np.full(groups.max(initial=0) + 1 if size is None else size, -1)
    found[counts.index.get_level_values("group")] = counts.index.get_level_values("code")
    return found


def choose(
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
        return [file.best_scheme(counted) for file, counted in zip(files, rows, strict=True)]
    qualifiers = (*first.carrier, *first.more_carriers, *first.technology, *first.area, *first.network)
    used = [name for name in (*first.columns, *qualifiers) if all(name in file.table.cells for file in files)]
    cells = {
        name: pd.concat([values.texts(f.table.cells[name]) for f in files], ignore_index=True)
        for name in used
    }
    lines = np.concatenate([file.table.lines for file in files])
    roles = {"carrier": first.carrier, "station": tuple(first.columns)}
    roles = {role: tuple(name for name in names if name in used) for role, names in roles.items()}
    together = IdColumns(replace(first.table, cells=pd.DataFrame(cells), lines=lines), roles)
    return [together.best_scheme(np.concatenate(rows))] * len(files)


def _as_before(file: IdColumns, rows: Bools, stored: Scheme, names: Collection[str]) -> Scheme:
    if stored and (found := locate(file.table, stored)):
        return found
    earlier = set(names)

    def share(scheme: Scheme) -> float:
        ids = file.read(scheme)
        return float(np.array([*(name in earlier for name in ids.names), False])[ids.codes[rows]].sum())

    best = max(file.every_scheme(), key=share, default=())
    return best if best and share(best) else file.best_scheme(rows)


def holds_codes(table: Table, column: str) -> bool:
    """Whether a column holds numbers, as a tracking area does, and not words such as "urban"."""
    sample = values.filled_sample(table.cells[column])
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


def hints(table: Table, roles: Roles) -> Iterator[str]:
    """For a log with no station column: the one that tells apart the rows of one moment, if any does."""
    moment = [*roles.get("time", ()), *roles.get("vehicle", ())]
    if "time" not in roles:
        return
    top = table.cells.iloc[:_SAMPLE_ROWS]
    if top[moment].astype(str).duplicated(keep=False).mean() < 0.5:
        return
    for name in untaken(table, roles):
        own = top[[*moment, name]].astype(str)
        if own[name].nunique() <= len(top) / 3 and own.duplicated().mean() < 0.02:
            option = shlex.quote(f"station={name}")
            yield f"The rows of one moment differ in {name!r}; if it names stations, pass --column {option}."
            return
