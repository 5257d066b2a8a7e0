"""MkDocs hooks that make the site's first page from the README, and its reference from the code."""

import json
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import typer
from mkdocs.structure.files import File, Files

from mmkernel.bandit.registry import POLICY_NAMES, policy_options
from mmkernel.cli import app

ROOT = Path(__file__).parents[1]
# Each page lists the `__all__` of some modules, and single names that users meet as results or settings.
PYTHON_PAGES = {
    "kernels": ("Kernels", ["kernels"]),
    "gp": ("Posteriors", ["gp"]),
    "logs": ("Logs and replay", ["logs", "logs.outages:Outages", "replay"]),
    "fitting": ("Fitting and coverage", ["fitting", "coverage"]),
    "bandit": (
        "Bandits",
        [
            *("bandit", "bandit.aware", "bandit.registry:make_policy,policy_options", "bandit.rivals"),
            *("bandit.rivals.a3:A3Settings", "bandit.rivals.linucb:LinUCBSettings"),
            *("bandit.rivals.sdccucb:SDCCUCBSettings", "bandit.rivals.wcs:WCSSettings"),
        ],
    ),
    "sim": (
        "Simulation and sweeps",
        [
            *("sim", "sim.scene:Scene,Fleet", "sim.maps", "sim.stations:StationSettings"),
            *(
                "sim.traffic:TrafficSettings",
                "sim.scans:ChannelLogSettings",
                "sim.channel",
                "sim.rays",
                "report",
                "sweep",
                "envs",
            ),
        ],
    ),
    "errors": ("Errors", ["errors:InputError,IndefiniteKernelWarning,OutlierWarning"]),
}


def on_files(files: Files, config: Any) -> Files:
    pages = {
        "index.md": readme(),
        "reference/commands.md": "\n\n".join(commands()),
        "reference/options.md": "\n\n".join(options()),
        **{f"reference/{name}.md": "\n\n".join(python(*page)) for name, page in PYTHON_PAGES.items()},
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_content(html: str, **_: Any) -> str:
    """Docstrings mark names with Sphinx's roles, which Markdown leaves standing."""
    return re.sub(r":(?:class|func|meth|attr|data|mod):(?=<code>)", "", html)


def readme() -> str:
    """The README, with links that start in `docs`. Those to other files become plain text."""
    text = re.sub(r"\[([^]]+)\]\((?!docs/|https?:|#)[^)]+\)", r"\1", (ROOT / "README.md").read_text("utf-8"))
    return re.sub(r'(?<=[("])docs/', "", text)


def commands() -> Iterator[str]:
    yield "# Commands"
    yield "The exit status is 0 for success, 1 for input that cannot be used, and 2 for a misused option."
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        context = command.context_class(command, info_name=f"mmkernel {name}", terminal_width=88)
        yield f"## {name}\n\n```text\n{command.get_help(context)}\n```"


def options() -> Iterator[str]:
    yield "# Policy options"
    yield "These are the defaults, as a run's config would set them. [Bandits](bandit.md) explains each one."
    for kind in POLICY_NAMES:
        if defaults := policy_options(kind, {}):
            lines = [f"{name} = {_toml(value)}" for name, value in defaults.items() if value is not None]
            yield "\n".join([f"## {kind}\n", "```toml", f"[policies.{kind}]", *lines, "```"])


def python(title: str, entries: list[str]) -> Iterator[str]:
    yield f"# {title}"
    for entry in entries:
        path, _, names = entry.partition(":")
        module = import_module(f"mmkernel.{path}")
        yield f"## mmkernel.{path}"
        for name in names.split(",") if names else module.__all__:
            yield f"::: {getattr(getattr(module, name), '__module__', module.__name__)}.{name}"


def _toml(value: Any) -> str:
    return json.dumps(value).replace("Infinity", "inf")
