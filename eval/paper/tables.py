"""The policies side by side, and the paper's numbers beside ours, as Markdown."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from eval.paper.experiments import (
    A3_FORMS,
    AWARE,
    BY_THRESHOLD,
    COMPACT,
    DK,
    FOOTPRINTS,
    Experiment,
    Setting,
)
from eval.paper.results import Results, map_title, ratios
from mmkernel.report import interval, paired_differences

Row = tuple[str, ...]
Plan = dict[str, Experiment]
RATE, REGRET = "mean_rate_bps", "cumulative_regret"
_CHANGE, _SHARE, _TIMES = "{:+.1%}", "{:.1%}", "{:.2f}×"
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


def report(results: Results, plan: Plan) -> str:
    """All the tables."""
    sections = {
        "Ratios": markdown_table(("Measure", "Policy", "Ours", "Seeds"), _ratios(results, plan["targets"])),
        "Fairness": markdown_table(
            ("World", "Policy", "Against", *_FAIRNESS, "Seeds"), _fairness(results, plan["fairness"])
        ),
        "The paper's numbers": markdown_table(("Measure", "Paper", "Ours", "Seeds"), _claims(results, plan)),
        **{
            f"Every policy in {name}, {plan[name].settings[0].periods:,} periods": markdown_table(
                ("World", "Policy", *_MEASURES, "Seeds"), _overview(results, plan[name])
            )
            for name in plan
            if name != "sharing"  # its runs are all in power
        },
    }
    head = (
        "Runs are at 100 MHz, 30 dBm and 0.3 arrivals a second with free handovers, unless a row says "
        f"otherwise. The exact variants have station_window = {results.window}. "
        "Values are means over seeds ± a 95% interval; comparisons pair runs by seed. "
        "A dash marks a run that is not finished, or a measure that a policy lacks.\n"
    )
    return "\n".join([head, *(f"## {title}\n\n{table}" for title, table in sections.items())])


def _ratios(results: Results, experiment: Experiment) -> Iterator[Row]:
    for setting in experiment.settings:
        for name, measure, rival in (("Regret", REGRET, COMPACT), ("Rate", RATE, "wcs")):
            for label in experiment.policies:
                if label != rival:
                    shares = _compare(results, setting, experiment.seeds, measure, label, rival)
                    yield f"{name} ÷ {rival}, {_world(setting)}", label, *estimate(shares, "{:.3f}")


def _fairness(results: Results, experiment: Experiment) -> Iterator[Row]:
    """Every policy against ``a3``, and the aware variant against its other forms too."""
    pairs = [(label, "a3") for label in experiment.policies if label != "a3"]
    for setting in experiment.settings:
        for label, rival in [*pairs, *((AWARE, form) for form in A3_FORMS)]:
            shares = [
                _compare(results, setting, experiment.seeds, key, label, rival) for key in _FAIRNESS.values()
            ]
            cells = (estimate(one, "{:.3f}")[0] for one in shares)
            yield _world(setting), label, rival, *cells, str(len(shares[0]))


def _claims(results: Results, plan: Plan) -> Iterator[Row]:
    for name in ("regret", "band"):
        yield from _regret_claims(results, plan[name])
    for setting in plan["arrival"].settings:
        if paper := {0.1: "−10.2%", 0.7: "+1.6%"}.get(setting.arrival_rate):
            change = _compare(results, setting, plan["arrival"].seeds, RATE, DK, "wcs") - 1
            yield f"Rate, dk-ucb against wcs, {_world(setting)}", paper, *estimate(change, _CHANGE)
    yield from _sharing_claims(results, plan["sharing"])


def _regret_claims(results: Results, experiment: Experiment) -> Iterator[Row]:
    for setting in experiment.settings:
        period = min(_REGRET_PERIOD, setting.periods)
        grid, kernel = (
            _regret_at(results, setting, name, experiment.seeds, period) for name in ("sd-cc-ucb", DK)
        )
        measure = f"Regret at period {period:,}, sd-cc-ucb ÷ dk-ucb, {_world(setting)}"
        yield measure, "2.3×", *estimate(ratios(grid, kernel), _TIMES)
        for label in experiment.policies:
            if label in ("gauss", "gauss-ard", COMPACT, AWARE, FOOTPRINTS):
                paper = {50: "+12.6%", 100: "+5.0%"}[setting.bandwidth_mhz] if label == "gauss" else "none"
                change = _compare(results, setting, experiment.seeds, REGRET, label, DK) - 1
                yield f"Regret, {label} against dk-ucb, {_world(setting)}", paper, *estimate(change, _CHANGE)


def _sharing_claims(results: Results, experiment: Experiment) -> Iterator[Row]:
    seeds, weak = experiment.seeds, replace(experiment.settings[0], power_dbm=20)
    alone = _compare(results, weak, seeds, RATE, BY_THRESHOLD[np.inf], DK) - 1
    yield "Rate, D = ∞ against D = 20, 20 dBm", "−2.6%", *estimate(alone, _CHANGE)
    for setting in experiment.settings:
        change = _compare(results, setting, seeds, RATE, DK, BY_THRESHOLD[0]) - 1
        yield (
            f"Rate, D = 20 against D = 0, {setting.power_dbm:g} dBm",
            "−1.0% to −1.6%",
            *estimate(change, _CHANGE),
        )
    for measure, paper in (("sync_rate", "22.1% to 29.1%"), ("sharing_efficiency", "66.9% to 77.3%")):
        for setting in experiment.settings:
            name = f"{measure.replace('_', ' ').capitalize()}, D = 20, {setting.power_dbm:g} dBm"
            yield name, paper, *estimate(results.values(setting, DK, seeds, measure).values(), _SHARE)
    change = _compare(results, weak, seeds, RATE, DK, BY_THRESHOLD[80]) - 1
    yield "Rate, D = 20 against D = 80, 20 dBm", "+0.9%", *estimate(change, _CHANGE)
    often, seldom = (results.values(weak, label, seeds, "sync_rate") for label in (DK, BY_THRESHOLD[80]))
    gaps = paired_differences(often, seldom).values()
    yield "Sync rate, D = 20 minus D = 80, 20 dBm", "+5.7%", *estimate(gaps, _CHANGE)


def _overview(results: Results, experiment: Experiment) -> Iterator[Row]:
    for setting in experiment.settings:
        for label in experiment.policies:
            runs = [run["summary"] for run in results.records(setting, label, experiment.seeds).values()]
            cells = (
                estimate([run[key] / unit for run in runs if run[key] is not None], form)[0]
                for key, unit, form in _MEASURES.values()
            )
            yield _world(setting), label, *cells, str(len(runs))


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


def estimate(samples: Iterable[float], form: str) -> tuple[str, str]:
    """The mean with its interval, and the number of seeds."""
    values = list(samples)
    if not values:
        return "–", "0"
    mean, half = interval(values)
    spread = f" ± {form.format(half).strip('+×')}" if len(values) > 1 else ""
    return form.format(mean).replace("-", "−") + spread, str(len(values))


def markdown_table(headings: Row, rows: Iterable[Row]) -> str:
    lines = [headings, ("---",) * len(headings), *rows]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)
