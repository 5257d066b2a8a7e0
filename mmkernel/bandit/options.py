"""From the options that a user types to a policy's frozen settings."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from mmkernel.basics import check_fields, check_keys, from_plain
from mmkernel.errors import InputError

S = TypeVar("S")
SHARE = "measure_share"
"""The option that every policy has beside its own settings."""


@dataclass(frozen=True)
class PolicySettings:
    """The base of every policy's settings. However they are built, their annotations are checked."""

    def __post_init__(self) -> None:
        check_fields(self)


@dataclass(frozen=True)
class NoSettings(PolicySettings):
    """The settings of a policy that has nothing to set."""


def check_names(kind: str, given: Collection[str], known: Collection[str]) -> None:
    """Refuse the first of ``given`` that is not an option of the policy ``kind``."""
    with blamed_on(kind):
        check_keys(given, known, noun="option")


def build_settings(kind: str, settings: type[S], options: Mapping[str, Any]) -> S:
    """The dataclass ``settings`` of the policy ``kind``, from some of its options."""
    with blamed_on(kind):
        return from_plain(settings, options, noun="option")


@contextmanager
def blamed_on(kind: str) -> Iterator[None]:
    """Name the policy in any error about its options."""
    try:
        yield
    except InputError as error:
        raise InputError(f"policy {kind}: {error}") from None
