"""Columns of ids: each row's station, and the site that it stands at."""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.logs import vocabulary
from mmkernel.logs.cells import values
from mmkernel.logs.cells.table import TEXT, Table
from mmkernel.logs.cells.values import are_digits
from mmkernel.logs.evidence import nearly_all, several
from mmkernel.logs.measurements.technologies import ANCHORED, technologies
from mmkernel.logs.names import alias, key
from mmkernel.logs.vocabulary import ALIASES, CELLS, GLOBAL_IDS, PHYSICAL_IDS, SITES

Scheme = tuple[str, ...]
"""The columns that together name a station."""

_KINDS = {"global": GLOBAL_IDS, "cell": CELLS, "site": SITES, "physical": PHYSICAL_IDS}
PCI_COUNT = 1008  # in NR; LTE has half as many
CELLS_IN_SITE = 256  # an ECI is the eNB's id and then eight bits for the cell
_GROUPED = r"\d{1,3}([,. ']\d{3})+"
_ROUNDED = r"\d[.,]\d{1,5}e\+\d\d"  # how a spreadsheet saves a long number


@dataclass(frozen=True)
class Ids:
    """Each row's index into ``names``; -1 where the id is blank or a placeholder."""

    codes: Ints
    names: list[str]

    def without(self, unknown: Bools) -> "Ids":
        """With no id on the rows whose name is ``unknown``."""
        renumbered = np.append(np.where(unknown, -1, np.cumsum(~unknown) - 1), -1)
        return Ids(renumbered[self.codes], list(itertools.compress(self.names, ~unknown)))

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each name as a number; NaN where it is not one."""
        if are_digits(self.names):
            return np.array(self.names, float)
        names = pd.Series(self.names, dtype=TEXT)
        names = names.mask(names.str.fullmatch(_GROUPED), names.str.replace(r"\D", "", regex=True))
        return pd.to_numeric(names.astype(object), errors="coerce").to_numpy(float)

    def row_numbers(self) -> Floats:
        """The id of each row that has a number for one."""
        found = self.numbers[self.codes[self.codes >= 0]]
        return found[np.isfinite(found)]


def kind(column: str) -> str:
    """``global``, ``cell``, ``site``, ``physical``, or ``name`` for any other id."""
    found = alias(column, ALIASES["station"])
    return next((name for name, aliases in _KINDS.items() if found in aliases), "name")


@dataclass(frozen=True, eq=False)
class IdColumns:
    """The columns of a table that may name its stations, and those within which alone an id is unique."""

    table: Table
    columns: tuple[str, ...]
    """The ids themselves, best first."""
    technology: Scheme
    carriers: Scheme
    """One column, or one for each technology."""
    area: Scheme
    network: Scheme
    spells_technology: bool
    """Whether a technology within a station's name is spelled in one way, so that 4G+ is LTE."""
    _read: dict[Scheme, Ids] = field(default_factory=dict, init=False)

    @property
    def carrier(self) -> Scheme:
        """The first of the carriers' columns. In a station's name, the others fill its blanks."""
        return self.carriers[:1]

    @property
    def site(self) -> Scheme:
        return tuple(name for name in self.columns if kind(name) == "site")[:1]

    @cached_property
    def radio(self) -> np.ndarray:
        """Each row's technology; empty where it is not known."""
        return technologies(self.table, self.technology)

    def on(self, table: Table) -> "IdColumns":
        """The same columns of another table."""
        return self if table is self.table else replace(self, table=table)

    def read(self, scheme: Scheme) -> Ids:
        """The ids under a scheme, whose parts are joined by ``/``."""
        if scheme not in self._read:
            self._read[scheme] = self._single(scheme[0]) if len(scheme) == 1 else self._joined(scheme)
        return self._read[scheme]

    def _single(self, column: str) -> Ids:
        if (column,) == self.technology and self.spells_technology:
            codes, found = pd.factorize(np.where(self.radio == ANCHORED, "LTE", self.radio))
            return Ids(codes, found.tolist()).without(found == "")
        ids = self._without_placeholders(column)
        for other in self.carriers[1:] if (column,) == self.carrier else ():
            more = self._without_placeholders(other)
            filled = np.where((ids.codes < 0) & (more.codes >= 0), more.codes + len(ids.names), ids.codes)
            codes, names = pd.factorize(pd.Series([*ids.names, *more.names], dtype=TEXT))
            ids = Ids(np.append(codes, -1)[filled], list(names))
        return ids

    def _without_placeholders(self, column: str) -> Ids:
        ids = Ids(*values.labels(self.table, (column,)))
        if not self.table.options.allows("placeholders"):
            return ids
        numbers = ids.numbers
        unknown = np.isin(numbers, vocabulary.NO_ID)
        if not are_digits(ids.names):
            unknown |= self._spelled_placeholders(column, ids)
        if kind(column) in ("global", "cell") and (numbers == 0).any():
            others = ids.without(unknown | (numbers <= 0)).row_numbers()
            unknown |= (numbers == 0) & nearly_all(others >= 2**16)
        if kind(column) == "physical":
            unknown |= np.isin(numbers, [mark for mark in vocabulary.MARKS if not 0 <= mark < PCI_COUNT])
        if not unknown.any():
            return ids
        self.table.repairs.add("placeholders")
        return ids.without(unknown)

    def _spelled_placeholders(self, column: str, ids: Ids) -> Bools:
        """Which names are words or addresses for no id, or such a number as a spreadsheet rounds it."""
        text = pd.Series(ids.names, dtype=TEXT).str.lower()
        worded = text.str.removeprefix("0x").isin(vocabulary.NO_ID_WORDS + vocabulary.NO_ID_HEX)
        unknown = (worded | text.str.fullmatch(vocabulary.NO_ADDRESS)).to_numpy(bool)
        rounded = text.str.fullmatch(_ROUNDED).to_numpy(bool)
        unknown = unknown | (
            rounded & np.isclose(ids.numbers[:, None], vocabulary.NO_VALUE, rtol=2e-3).any(axis=1)
        )
        if (lost := rounded & ~unknown).any():
            self.table.notices.append(
                f"{column!r} has ids such as {ids.names[lost.argmax()]!r}, which a spreadsheet has rounded, "
                "so cells may share one; export the column as text, or pass --column station=NAME."
            )
        return unknown

    def _joined(self, scheme: Scheme) -> Ids:
        head, last = self.read(scheme[:-1]), self.read(scheme[-1:])
        return Ids(*values.joined(head.codes, head.names, last.codes, last.names))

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
                fits = ids.numbers < 2**28
                if nearly_all(fits[ids.codes[ids.codes >= 0]]) and several(ids.row_numbers() >= 2**16):
                    enbs = [str(int(number) // CELLS_IN_SITE) for number in ids.numbers[fits]]
                    return Ids(ids.without(~fits).codes, enbs)
        return None


def commonest(groups: Ints, codes: Ints, size: int | None = None) -> Ints:
    """For each group from 0 up, the code that most of its rows have; -1 if none has one."""
    known = (groups >= 0) & (codes >= 0)
    counts = pd.DataFrame({"group": groups[known], "code": codes[known]}).value_counts(ascending=True)
    found = np.full(groups.max(initial=0) + 1 if size is None else size, -1)
    found[counts.index.get_level_values("group")] = counts.index.get_level_values("code")
    return found
