"""Modules that a release had, and whose names have since moved."""

from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

_BASICS = ("arrays", "checks", "devices", "hashing", "progress", "ragged", "records")
MOVED = {
    **{name: f"basics.{name}" for name in _BASICS},
    "candidates": "context.candidates",
    "censored": "gp.censored",
    "example": "sim.example",
    "files": "io",
    "bandit.channel": "bandit.policy",
    "bandit.decision": "bandit.policy",
    "bandit.messages": "bandit.network.messages",
    "bandit.transport": "bandit.network.transport",
    "fitting.checkpoints": "fitting.runner",
    "fitting.module": "fitting.kernel_fit",
    "fitting.params": "fitting.model.params",
    "fitting.prediction": "fitting.model.prediction",
    "logs.log": "logs.read",
    "logs.prepare": "logs.plan.prepare",
    "logs.rows": "logs.measurements.record",
} | {
    f"logs.{name}": f"logs.{folder}.{name}"
    for folder, names in {
        "cells": "coordinates documents header table text times values",
        "plan": "columns identity joining masts technologies where wide",
        "measurements": "carriers fields rewards",
        "repairs": "motion placeholders strays tracks",
        "contexts": "account networks placing stations",
        "choices": "candidates censoring scans triangulation",
    }.items()
    for name in names.split()
}
"""Each old path within the package, and the module that now has its public names."""


class _Forwarder(Loader):
    def exec_module(self, module: ModuleType) -> None:
        successor = import_module(f"mmkernel.{MOVED[module.__name__.removeprefix('mmkernel.')]}")
        vars(module).update({name: getattr(successor, name) for name in dir(successor) if name[0] != "_"})


def old_module(name: str) -> ModuleSpec | None:
    """How to import a module of a release, by its full name; None if it is not among ``MOVED``."""
    return ModuleSpec(name, _Forwarder()) if name.removeprefix("mmkernel.") in MOVED else None
