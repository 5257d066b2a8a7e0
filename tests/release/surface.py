"""Describe the public names, signatures and flags of whichever mmkernel is imported."""

import inspect
from dataclasses import fields, is_dataclass
from importlib import import_module

import typer

from mmkernel.cli import app

PACKAGES = (
    "bandit bandit.aware bandit.rivals coverage envs fitting gp kernels logs replay report sim sim.channel "
    "sim.maps sim.rays sim.traffic sweep"
)
IN_THE_MANUAL = [
    "mmkernel.bandit.policy.Policy",
    "mmkernel.bandit.registry.make_policy",
    "mmkernel.bandit.registry.policy_options",
    "mmkernel.bandit.rivals.a3.A3Settings",
    "mmkernel.bandit.rivals.linucb.LinUCBSettings",
    "mmkernel.bandit.rivals.sdccucb.SDCCUCBSettings",
    "mmkernel.bandit.rivals.wcs.WCSSettings",
    "mmkernel.errors.IndefiniteKernelWarning",
    "mmkernel.errors.InputError",
    "mmkernel.errors.OutlierWarning",
    "mmkernel.logs.outages.Outages",
    "mmkernel.sim.scans.ChannelLogSettings",
    "mmkernel.sim.scene.Fleet",
    "mmkernel.sim.scene.Scene",
    "mmkernel.sim.stations.StationSettings",
]


def exported():
    modules = ["mmkernel", *(f"mmkernel.{name}" for name in PACKAGES.split())]
    return [
        f"{module}.{name}" for module in modules for name in import_module(module).__all__
    ] + IN_THE_MANUAL


def resolve(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def parameters(function):
    """`[name, can be positional, is required]` for each named parameter; None if it cannot be called."""
    if not (inspect.isfunction(function) or inspect.ismethod(function) or inspect.isclass(function)):
        return None
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    named = [one for one in found if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    return [[one.name, one.kind != one.KEYWORD_ONLY, one.default is one.empty] for one in named]


def members(thing):
    """The public attributes that our own classes define, dataclass fields among them."""
    if not inspect.isclass(thing):
        return []
    ours = [kind for kind in thing.__mro__ if kind.__module__.startswith("mmkernel")]
    names = {name for kind in ours for name in vars(kind)}
    names |= {field.name for field in fields(thing)} if is_dataclass(thing) else set()
    return sorted(name for name in names if not name.startswith("_"))


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(
            flag for one in command.params for flag in one.opts + one.secondary_opts if flag[0] == "-"
        )
        for name, command in commands.items()
    }
