"""The policies side by side, and the paper's numbers beside ours, as Markdown."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from eval.paper.experiments import (
    BY_THRESHOLD,
    COMPACT,
    DK,
    Experiment,
    Setting,
)
from eval.paper.results import Results, map_title, ratios
from eval.tables import Row, estimate, markdown_table
from mmkernel.report import paired_differences

Plan = dict[str, Experiment]
RATE, REGRET = "mean_rate_bps", "cumulative_regret"
_CHANGE, _SHARE, _TIMES = "{:+.1%}", "{:.1%}", "{:.2f}×"
_RATIO = "{:.3f}"
_COSTS = "Handovers", "Ping-pongs", "Shared, MB", "CPU s"
_PRINTED = "Rate, Mbit/s", "Negative variances"
_REGRET_PERIOD = 2000  # where the paper compares with SD-CC-UCB
_FAIRNESS = {"Mean": RATE, "Geometric mean": "geometric_mean_rate_bps", "5th percentile": "p5_rate_bps"}
_MEASURES = {
    "Rate, Mbit/s": (RATE, 1e6, "{:,.0f}"),
    "Geometric mean": (_FAIRNESS["Geometric mean"], 1e6, "{:,.0f}"),
    "5th percentile": (_FAIRNESS["5th percentile"], 1e6, "{:,.1f}"),
    "Starved": ("starved_share", 1, _SHARE),
    "Regret, Tbit/s": (REGRET, 1e12, "{:,.2f}"),
    "Handovers": ("handover_rate", 1, _SHARE),
    "Ping-pongs": ("ping_pong_rate", 1, _SHARE),
    "Syncs": ("sync_rate", 1, _SHARE),
    "Shared, MB": ("bytes_shared", 1e6, "{:,.1f}"),
    "CPU s": ("seconds", 1, "{:,.1f}"),
    "Negative variances": ("negative_variances", 1, "{:,.0f}"),
}


def manual_tables(results: Results, plan: Plan) -> dict[str, str]:
    """Return the tables that the manual shows, by name."""
    policies = "World", "Policy", "Mbit/s", "Rate ÷ `wcs`", "Regret ÷ compact", *_COSTS, "Seeds"
    fairness = "World", "Policy", *_FAIRNESS, "Starved", "Seeds"
    printed = "World", "Policy", *_PRINTED, "Seeds"
    window = f"The exact variants have `station_window = {results.window}`."
    claims = f"Regret at 100 MHz is of {_length(plan['regret'])}, and the rest of {_length(plan['band'])}."
    return {
        "policies": markdown_table(policies, _policies(results, plan["targets"]), _note(plan["targets"])),
        "fairness": markdown_table(fairness, _fairness(results, plan["fairness"]), _note(plan["fairness"])),
        "claims": markdown_table(
            ("Measure", "Paper", "Ours", "Seeds"), _claims(results, plan), f"{claims} {window}"
        ),
        "printed": markdown_table(
            printed, _overview(results, plan["printed"], _PRINTED), _note(plan["printed"])
        ),
    }


def report(results: Results, plan: Plan) -> str:
    """Return the manual's tables, and then every measure of every experiment."""
    sections = {name.capitalize(): table for name, table in manual_tables(results, plan).items()}
    for name, experiment in plan.items():
        if name != "sharing":  # its runs are all in power
            rows = _overview(results, experiment, _MEASURES)
            table = markdown_table(("World", "Policy", *_MEASURES, "Seeds"), rows, _note(experiment))
            sections[f"Every policy in {name}"] = table
    head = (
        "Runs are at 100 MHz, 30 dBm and 0.3 arrivals a second with free handovers, unless a row says "
        "otherwise. Values are means over seeds ± a 95% interval; comparisons pair runs by seed. "
        "A dash marks a run that is not finished, or a measure that a policy lacks.\n"
    )
    return "\n".join([head, *(f"## {title}\n\n{table}" for title, table in sections.items())])


def _length(experiment: Experiment) -> str:
    return f"{experiment.settings[0].periods:,} periods"


def _note(experiment: Experiment) -> str:
    return f"The runs have {_length(experiment)}."


def _policies(results: Results, experiment: Experiment) -> Iterator[Row]:
    seeds = experiment.seeds
    for setting in experiment.settings:
        for label in experiment.policies:
            rate, *costs = _measures(results, setting, label, seeds, ("Rate, Mbit/s", *_COSTS))
            of_wcs = estimate(_compare(results, setting, seeds, RATE, label, "wcs"), _RATIO)
            regret = estimate(_compare(results, setting, seeds, REGRET, label, COMPACT), "{:.2f}")
            yield _world(setting), label, rate, of_wcs, regret, *costs


def _fairness(results: Results, experiment: Experiment) -> Iterator[Row]:
    """Each world's first row is of ``a3``, in Mbit/s, and the others are ratios to it."""
    seeds = experiment.seeds
    for setting in experiment.settings:
        own = _measures(results, setting, "a3", seeds, ("Rate, Mbit/s", "Geometric mean", "5th percentile"))
        yield _world(setting), "a3", *own[:-1], *_measures(results, setting, "a3", seeds, ("Starved",))
        for label in experiment.policies:
            if label != "a3":
                shares = (_compare(results, setting, seeds, key, label, "a3") for key in _FAIRNESS.values())
                cells = (estimate(one, _RATIO) for one in shares)
                yield "", label, *cells, *_measures(results, setting, label, seeds, ("Starved",))


def _claims(results: Results, plan: Plan) -> Iterator[Row]:
    for name in ("regret", "band"):
        yield from _regret_claims(results, plan[name])
    for setting in plan["arrival"].settings:
        if paper := {0.1: "−10.2%", 0.7: "+1.6%"}.get(setting.arrival_rate):
            change = _compare(results, setting, plan["arrival"].seeds, RATE, DK, "wcs") - 1
            yield f"Rate, dk-ucb against wcs, {_world(setting)}", paper, *_counted(change, _CHANGE)
    yield from _sharing_claims(results, plan["sharing"])


def _regret_claims(results: Results, experiment: Experiment) -> Iterator[Row]:
    for setting in experiment.settings:
        period = min(_REGRET_PERIOD, setting.periods)
        grid, kernel = (
            _regret_at(results, setting, name, experiment.seeds, period) for name in ("sd-cc-ucb", DK)
        )
        measure = f"Regret at period {period:,}, sd-cc-ucb ÷ dk-ucb, {_world(setting)}"
        yield measure, "2.3×", *_counted(ratios(grid, kernel), _TIMES)
        for label in experiment.policies:
            if label in ("gauss", "gauss-ard"):
                paper = {50: "+12.6%", 100: "+5.0%"}[setting.bandwidth_mhz] if label == "gauss" else ""
                change = _compare(results, setting, experiment.seeds, REGRET, label, DK) - 1
                yield f"Regret, {label} against dk-ucb, {_world(setting)}", paper, *_counted(change, _CHANGE)


def _sharing_claims(results: Results, experiment: Experiment) -> Iterator[Row]:
    seeds, weak = experiment.seeds, replace(experiment.settings[0], power_dbm=20)
    alone = _compare(results, weak, seeds, RATE, BY_THRESHOLD[np.inf], DK) - 1
    yield "Rate, D = ∞ against D = 20, 20 dBm", "−2.6%", *_counted(alone, _CHANGE)
    for setting in experiment.settings:
        change = _compare(results, setting, seeds, RATE, DK, BY_THRESHOLD[0]) - 1
        yield (
            f"Rate, D = 20 against D = 0, {setting.power_dbm:g} dBm",
            "−1.0% to −1.6%",
            *_counted(change, _CHANGE),
        )
    for measure, paper in (("sync_rate", "22.1% to 29.1%"), ("sharing_efficiency", "66.9% to 77.3%")):
        for setting in experiment.settings:
            name = f"{measure.replace('_', ' ').capitalize()}, D = 20, {setting.power_dbm:g} dBm"
            yield name, paper, *_counted(results.values(setting, DK, seeds, measure).values(), _SHARE)
    change = _compare(results, weak, seeds, RATE, DK, BY_THRESHOLD[80]) - 1
    yield "Rate, D = 20 against D = 80, 20 dBm", "+0.9%", *_counted(change, _CHANGE)
    often, seldom = (results.values(weak, label, seeds, "sync_rate") for label in (DK, BY_THRESHOLD[80]))
    gaps = paired_differences(often, seldom).values()
    yield "Sync rate, D = 20 minus D = 80, 20 dBm", "+5.7%", *_counted(gaps, _CHANGE)


def _overview(results: Results, experiment: Experiment, titles: Iterable[str]) -> Iterator[Row]:
    for setting in experiment.settings:
        for label in experiment.policies:
            yield _world(setting), label, *_measures(results, setting, label, experiment.seeds, titles)


def _measures(results: Results, setting: Setting, label: str, seeds: range, titles: Iterable[str]) -> Row:
    """Return a cell for each of the ``titles``, and then the number of seeds."""
    runs = [run["summary"] for run in results.records(setting, label, seeds).values()]
    cells = []
    for title in titles:
        key, unit, form = _MEASURES[title]
        cells.append(estimate([run[key] / unit for run in runs if run[key] is not None], form))
    return *cells, str(len(runs))


def _world(setting: Setting) -> str:
    """The map, and what is not as in the paper."""
    changes = {
        "bandwidth_mhz": "{:g} MHz",
        "arrival_rate": "arrival rate {:g}",
        "power_dbm": "{:g} dBm",
        "handover_s": "handovers of {:g} s",
        "round_robin": "round robin",
        "printed": "printed forms",
    }
    values = vars(setting)
    named = (
        form.format(values[name]) for name, form in changes.items() if values[name] != getattr(Setting, name)
    )
    return ", ".join([map_title(setting.map), *named])


def _compare(
    results: Results, setting: Setting, seeds: range, measure: str, top: str, bottom: str
) -> np.ndarray:
    return np.array(ratios(*(results.values(setting, label, seeds, measure) for label in (top, bottom))))


def _regret_at(results: Results, setting: Setting, label: str, seeds: range, period: int) -> dict[int, float]:
    return {
        seed: float(np.interp(period, run["curves"]["period"], run["curves"]["regret_bps"]))
        for seed, run in results.records(setting, label, seeds).items()
    }


def _counted(samples: Iterable[float], form: str) -> tuple[str, str]:
    """The mean with its interval, and the number of seeds."""
    values = list(samples)
    return estimate(values, form), str(len(values))
