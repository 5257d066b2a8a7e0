"""What the contacts of Algorithm 1 keep in both its forms: the trigger's terms, and the last scoring."""

from typing import NamedTuple

import numpy as np

from mmkernel.bandit.shell.contacts import LearningContacts
from mmkernel.bandit.slots import ABSENT, SlotMap, column
from mmkernel.basics import Bools, Floats, Ints


class Scored(NamedTuple):
    """The last scoring. Most rewards answer it, so what it computed serves again."""

    contacts: Ints
    contexts: Floats
    posterior: Floats
    """``2 × n``: the GP's mean and variance."""


class ScoredContacts(LearningContacts):
    """Contacts that upload when the trigger fires."""

    synced: Bools = column(False)
    """Whether it has ever uploaded."""
    latest: Floats = column([0.0, 0.0])
    """Angle and distance of its latest sample."""
    gain: Floats = column(0.0)
    """The information in its samples since the last upload."""
    query: Ints = column(ABSENT)
    """Its place in the last scoring."""
    innovation: Floats = column(0.0)
    """How many nats its latest measurement added to its forecast."""

    def __init__(self, vehicles: SlotMap, own_columns: int) -> None:
        super().__init__(vehicles, own_columns)
        self.scored: Scored | None = None
        self.negative_variances = 0

    def release(self, contacts: Ints) -> None:
        super().release(contacts)
        self.innovation[contacts] = 0.0

    def remember(self, contacts: Ints, contexts: Floats, posterior: Floats) -> None:
        self.scored = Scored(contacts, contexts, posterior)
        self.query[contacts] = np.arange(len(contacts))

    def recall(self, contacts: Ints, contexts: Floats) -> Ints | None:
        """The places of these contexts in the last scoring, if all were in it."""
        queries, scored = self.query.take(contacts), self.scored
        if scored is None or queries.min() < 0 or queries.max() >= len(scored.contacts):
            return None
        same = (scored.contacts.take(queries) == contacts).all()
        return queries if same and (scored.contexts.take(queries, axis=0) == contexts).all() else None
