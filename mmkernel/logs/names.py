"""How well a column's name fits the names that are known."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from mmkernel.logs import vocabulary
from mmkernel.logs.vocabulary import ALIASES, KNOWN_UNITS, PREFIXES, REWARD_UNITS, SUFFIXES

EVERY_ALIAS = frozenset().union(*ALIASES.values())
_POSITIONS = frozenset().union(*(ALIASES[role] for role in ("lat", "lon", "x", "y")))
_LONGEST_ALIAS = 4  # words
_BRACKETED = re.compile(r"\(.*?\)|\[.*?\]|（.*?）|［.*?］")


class Fit(NamedTuple):
    """Lower is better."""

    loose: bool
    """Whether only the end of the name fits."""
    alias: int
    step: int


def words(name: str) -> list[str]:
    """``"receiverSpeed (km/h)"`` gives ``["receiver", "speed", "kmh"]``."""
    text = unicodedata.normalize("NFKC", name).replace("°", " deg").replace("μ", "u")
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?<=[\W_])nW\b", "nw", text)).casefold()
    return re.findall(r"[^\W_]+", re.sub(r"/(?=[sh]\b)", "", text))


@lru_cache(4096)
def key(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return "".join(words(name))


def split_unit(name: str) -> tuple[list[str], str | None]:
    """The words of a name, and the unit at its end, if any."""
    parts = words(name)
    for start in range(1, len(parts)):
        unit = "".join(parts[start:])
        if unit in KNOWN_UNITS and not (unit == "bs" and parts[start - 1] in _POSITIONS):  # a base station's
            return parts[: start - 1 if start > 1 and parts[start - 1] == "in" else start], unit
    return parts, None


def reward_unit(name: str, below: str | None = None) -> str:
    """The unit that ends a reward's name, is in brackets within it, or stands ``below`` it; else empty."""
    parts = words(name)
    endings = ("".join(parts[start:]) for start in range(len(parts)))
    bracketed = map(key, _BRACKETED.findall(name))
    unit = next((REWARD_UNITS[end] for end in (*endings, *bracketed, below) if end in REWARD_UNITS), "")
    return unit.replace("bit", "B") if re.search(r"[kKMG]B(/s|ps)", name) else unit


@lru_cache(4096)
def spellings(name: str) -> tuple[str, ...]:
    """What a name may stand for, most literal first: less its unit, an ``id`` ending or a ``ue`` prefix."""
    stem = "".join(split_unit(name)[0])
    return (
        key(name),
        stem,
        *(stem.removesuffix(suffix) for suffix in SUFFIXES),
        *(stem.removeprefix(prefix) for prefix in PREFIXES),
    )


@lru_cache(4096)
def _endings(name: str) -> tuple[str, ...]:
    """What the last words of a name that is in no table may stand for, longest first."""
    if not EVERY_ALIAS.isdisjoint(spellings(name)) or mentions(name, vocabulary.OTHER_CELLS):
        return ()
    parts = split_unit(_BRACKETED.sub(" ", name))[0]
    while len(parts) > 1 and parts[-1] in vocabulary.ENDINGS:
        parts.pop()
    found = []
    for start in range(max(len(parts) - _LONGEST_ALIAS, 0), len(parts)):
        ending, harmless = "".join(parts[start:]), vocabulary.QUALIFIERS.issuperset(parts[:start])
        forms = [ending, ending.removesuffix("id")]
        if harmless or not vocabulary.DISTINCT.isdisjoint(forms):
            found += forms
    if len(parts) == 1:  # words that run together, as in DEVICETIME
        rests = (parts[0].removeprefix(word) for word in sorted(vocabulary.QUALIFIERS))
        found += [rest for rest in rests if len(rest) > 2 or rest in ("x", "y", "ci")]
    elsewhere = mentions(name, vocabulary.OTHER_PLACES)
    return tuple(form for form in found if not (elsewhere and form in _POSITIONS))


@lru_cache(4096)
def mentions(name: str, pattern: str) -> bool:
    """Whether any word of a name is one of those that a pattern of the vocabulary stands for."""
    return any(re.fullmatch(pattern, word) for word in words(name))


@lru_cache(4096)
def buried(name: str) -> str | None:
    """The reward that stands anywhere in a name, as in ``PCell_RSRP_max``, unless other words rule it out."""
    parts = words(name)
    if mentions(name, vocabulary.NOT_REWARDS) or mentions(name, vocabulary.OTHER_CELLS):
        return None
    runs = {"".join(parts[at : at + size]) for at in range(len(parts)) for size in (1, 2, 3)}
    runs |= {re.sub(r"^(dl|ul|nr|lte|avg|mean)|(\d+|dl|ul|max|avg|mean|dbm?)$", "", run) for run in runs}
    return next((alias for alias in vocabulary.BURIED_REWARDS if alias in runs), None)


def rank(name: str, aliases: tuple[str, ...]) -> Fit | None:
    """How well a name fits a list of aliases; ``None`` if it does not."""
    for loose, forms in enumerate((spellings(name), _endings(name))):
        fits = [Fit(bool(loose), aliases.index(form), at) for at, form in enumerate(forms) if form in aliases]
        if fits:
            return min(fits)
    return None


def alias(name: str, aliases: tuple[str, ...]) -> str | None:
    """The alias that a name stands for."""
    fit = rank(name, aliases)
    return None if fit is None else aliases[fit.alias]


def is_loose(name: str, role: str) -> bool:
    """Whether only the end of a name fits a role."""
    fit = rank(name, ALIASES.get(role, ()))
    return fit is not None and fit.loose


@lru_cache(4096)
def technology_of(name: str) -> str:
    """The technology that a column is about, as ``"NR"`` for ``5G PCI``; empty unless its name tells one."""
    found = [own for own, pattern in vocabulary.TECHNOLOGY_WORDS.items() if mentions(name, pattern)]
    if not found and re.search("ssrsrp|sssinr|nrarfcn", key(name)):
        return "NR"
    return found[0] if len(found) == 1 else ""


def quantity(name: str) -> str:
    """What a reward's column is called after: a ``"power"``, a ``"ratio"``, or else a ``"rate"``."""
    found = alias(name, ALIASES["rate"]) or buried(name) or ""
    if found in vocabulary.POWERS or re.search(r"power|pwr|prx|rs[sr]|asu", found or key(name)):
        return "ratio" if found in vocabulary.RATIOS else "power"
    return "ratio" if found in (*vocabulary.RATIOS, "pathgain") else "rate"
