"""What a state of release 0.1 needs of a live bandit, before ``compat`` can upgrade it."""

import numpy as np

from mmkernel.bandit.dkucb.summaries import Summaries
from mmkernel.bandit.network import Tables
from mmkernel.bandit.settings import CompactSettings, ExactSettings
from mmkernel.bandit.slots import ABSENT
from mmkernel.compat import HeldSummaries, dkucb_state_as_version_2, links_of, upgraded_dkucb_state
from mmkernel.errors import InputError
from mmkernel.gp import PLACE, Placement
from mmkernel.io import State
from mmkernel.kernels import FastKernel


def upgraded_state(
    state: State, settings: ExactSettings | CompactSettings, kernel: FastKernel, placement: Placement
) -> State:
    """A state of version 1, 2 or 3 in today's layout, for a bandit with these settings and this kernel."""
    if "version" not in state:
        state = _as_version_2(state, settings, kernel, placement)
    return upgraded_dkucb_state(state)


def _as_version_2(
    state: State, settings: ExactSettings | CompactSettings, kernel: FastKernel, placement: Placement
) -> State:
    fleet = state["vehicles"]
    _check_variant(fleet, settings)
    links = links_of(state)
    if not isinstance(settings, CompactSettings):
        _check_kernel(fleet, [(link["samples"], link["factor"]) for link in links], kernel, placement)
        return dkucb_state_as_version_2(state, None)
    _check_kernel(fleet, [(cells, factor) for cells, factor, _ in fleet["summaries"]], kernel, placement)
    summaries = Summaries(settings, kernel, placement, own_columns=0)
    slots = [_hold(summaries, link, fleet) for link in links]
    held = HeldSummaries(slots, summaries.state_dict(), settings.inducing_points)
    return dkucb_state_as_version_2(state, held)


def _hold(summaries: Summaries, link: State, fleet: State) -> int:
    """Add a link's summary to ``summaries``, and return its slot."""
    if not link["summary"]:
        return ABSENT
    cells = Tables.of([fleet["summaries"][link["summary"] - 1][0]])
    return summaries.hold(np.array([link["station"]]), np.array([link["revision"]]), cells)[0]


def _check_variant(fleet: State, settings: ExactSettings | CompactSettings) -> None:
    if getattr(settings, "self_tuning", False):
        raise InputError("the state was learned with self_tuning=False, but this bandit has True")
    compact = isinstance(settings, CompactSettings)
    if ("summaries" in fleet) != compact:
        raise InputError(f"the state was learned with compact={not compact}, but this bandit has {compact}")


def _check_kernel(
    fleet: State, factored: list[tuple[np.ndarray, State]], kernel: FastKernel, placement: Placement
) -> None:
    """Version 1 does not name its kernel, but each factor's first page begins with its rows' features."""
    pages = fleet["bank"]["pages"]
    for rows, factor in factored:
        if factor["size"]:
            page = pages["data"][pages["live"].index(factor["pages"][0])]
            count = min(factor["size"], page.shape[1])
            contexts = np.pad(rows[:count, PLACE], [(0, 0), (1, 0)])
            features = kernel.features(placement.send(contexts)).cpu().numpy()
            stored = page[: kernel.width, :count]
            if features.shape != stored.shape or not np.allclose(features, stored, rtol=1e-3, atol=1e-4):
                raise InputError("the state was learned with another kernel, or other hyperparameters")
