"""The options of policies, as earlier releases stored them."""

import warnings
from collections.abc import Mapping
from typing import Any

_EXACT = {"prior_level": 1.0, "adaptive": False}
_FORMER_BEHAVIOUR: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("dk-ucb", "gauss", "gauss-ard"), _EXACT),
    **{kind: {"adaptive": False} for kind in ("dk-ucb-compact", "dk-ucb-aware")},
}
"""By kind, the options whose default is not what was done before they came, with the value that is."""


def without_retired(options: Mapping[str, Any], kind: str = "dk-ucb-aware") -> dict[str, Any]:
    """The options of a policy, with the default in place of any that is retired."""
    gaussian = kind == "dk-ucb-aware" and options.get("kernel") == "gaussian"
    return {**options, "kernel": "paper"} if gaussian else dict(options)


def upgraded_policy(entry: Mapping[str, Any]) -> dict[str, Any]:
    """A stored policy's kind and options, with those that now keep it as it was."""
    entry = {"utility": "sum", **entry} if entry["kind"] == "dk-ucb-aware" else entry
    if "adaptive" in entry:
        return dict(entry)
    return {**_FORMER_BEHAVIOUR.get(entry["kind"], {}), **without_retired(entry, entry["kind"])}


def warn_of_retired_kernel() -> None:
    """For ``AwareSettings(kernel="gaussian")``."""
    warnings.warn("kernel='gaussian' is retired, and has no effect", DeprecationWarning, stacklevel=4)
