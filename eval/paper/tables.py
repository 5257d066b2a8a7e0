"""The paper's numbers, and the targets of the compact form, beside ours, as Markdown."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from paper.experiments import BY_THRESHOLD, COMPACT, DK, LEARNERS, PRINTED, Experiment, Setting
from paper.results import Results, interval, map_title, ratios

Row = tuple[str, ...]
Plan = dict[str, Experiment]
RATE, REGRET, BYTES = "mean_rate_bps", "cumulative_regret", "bytes_shared"
_CHANGE, _SHARE, _TIMES = "{:+.1%}", "{:.1%}", "{:.2f}×"
_REGRET_PERIOD = 2000  # where the paper compares with SD-CC-UCB


def report(results: Results, plan: Plan) -> str:
    """All the tables."""
    measures = ("Rate, Mbit/s", "Regret, Tbit/s", "Sync rate", "Shared, MB", "CPU s")
    sections = {
        "The paper's numbers": markdown_table(("Measure", "Paper", "Ours", "Seeds"), _claims(results, plan)),
        f"Targets for {COMPACT}": markdown_table(
            ("Measure", "Target", "Ours", "Seeds", "Met"), _targets(results, plan)
        ),
        "Every policy at the paper's setting": markdown_table(
            ("Map", "Policy", *measures, "Seeds"), _overview(results, plan["regret"], ("wcs", "max-snr"))
        ),
        "What the window changes": markdown_table(
            ("Map", "Policy", *measures, "Seeds"), _overview(results, plan["history"], ())
        ),
        "Every printed form switched on": markdown_table(
            ("Forms", "Policy", *measures, "Seeds", "Negative variances"), _printed(results, plan["printed"])
        ),
    }
    head = (
        f"{results.periods:,} periods at 100 MHz, 30 dBm and 0.3 arrivals a second, "
        "unless a row says otherwise. "
        f"The exact variants have station_window = {results.window}. "
        "Values are means over seeds ± a 95% interval; comparisons pair runs by seed. "
        "A dash marks a run that is not finished.\n"
    )
    return "\n".join([head, *(f"## {title}\n\n{table}" for title, table in sections.items())])


def _claims(results: Results, plan: Plan) -> Iterator[Row]:
    yield from _regret_claims(results, plan["regret"])
    for setting in plan["arrival"].settings:
        if paper := {0.1: "−10.2%", 0.7: "+1.6%"}.get(setting.arrival_rate):
            change = _compare(results, setting, plan["arrival"].seeds, RATE, DK, "wcs") - 1
            yield (
                f"Rate, dk-ucb against wcs, arrival rate {setting.arrival_rate}",
                paper,
                *estimate(change, _CHANGE),
            )
    yield from _sharing_claims(results, plan["sharing"])


def _regret_claims(results: Results, experiment: Experiment) -> Iterator[Row]:
    for setting in experiment.settings:
        where = f"{map_title(setting.map)}, {setting.bandwidth_mhz:g} MHz"
        period = min(_REGRET_PERIOD, results.periods)
        grid, kernel = (
            _regret_at(results, setting, name, experiment.seeds, period) for name in ("sd-cc-ucb", DK)
        )
        yield (
            f"Regret at period {period:,}, sd-cc-ucb ÷ dk-ucb, {where}",
            "2.3×",
            *estimate(ratios(grid, kernel), _TIMES),
        )
        for label, paper in (
            ("gauss", "+12.6%" if setting.bandwidth_mhz == 50 else "+5.0%"),
            ("gauss-ard", "none"),
        ):
            change = _compare(results, setting, experiment.seeds, REGRET, label, DK) - 1
            yield f"Regret, {label} against dk-ucb, {where}", paper, *estimate(change, _CHANGE)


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
    gaps = [often[seed] - seldom[seed] for seed in often if seed in seldom]
    yield "Sync rate, D = 20 minus D = 80, 20 dBm", "+5.7%", *estimate(gaps, _CHANGE)


def _targets(results: Results, plan: Plan) -> Iterator[Row]:
    seeds = plan["targets"].seeds
    for name in dict.fromkeys(setting.map for setting in plan["targets"].settings):
        goals = [(f"Regret ÷ {DK}", Setting(name), REGRET, DK, "≤", 0.5)]
        goals += [(f"Regret ÷ {rival}", Setting(name), REGRET, rival, "<", 1) for rival in LEARNERS[2:]]
        for setting in plan["targets"].settings:
            if setting.map == name:
                goals.append(
                    (f"Rate ÷ wcs, arrival rate {setting.arrival_rate}", setting, RATE, "wcs", "≥", 0.95)
                )
        goals.append((f"Bytes ÷ {DK}", Setting(name), BYTES, DK, "≤", 1))
        for what, setting, measure, rival, sign, bound in goals:
            shares = _compare(results, setting, seeds, measure, COMPACT, rival)
            test = {"≤": np.less_equal, "<": np.less, "≥": np.greater_equal}[sign]
            met = ("yes" if test(shares.mean(), bound) else "no") if len(shares) else "–"
            yield f"{what}, {map_title(name)}", f"{sign} {bound}", *estimate(shares, "{:.3f}"), met


def _overview(results: Results, experiment: Experiment, others: tuple[str, ...]) -> Iterator[Row]:
    for name in dict.fromkeys(setting.map for setting in experiment.settings):
        for label in (*experiment.policies, *others):
            yield map_title(name), label, *_measures(results, Setting(name), label, experiment.seeds)


def _printed(results: Results, experiment: Experiment) -> Iterator[Row]:
    for label in experiment.policies:
        for printed in (True, False):
            setting = replace(experiment.settings[0], printed=printed)
            run = setting, DK if label == PRINTED and not printed else label, experiment.seeds
            negatives = results.values(*run, "negative_variances").values()
            count = estimate(negatives, "{:,.0f}")[0] if label == PRINTED else ""
            yield "printed" if printed else "default", run[1], *_measures(results, *run), count


def _measures(results: Results, setting: Setting, label: str, seeds: range) -> Row:
    runs = [run["summary"] for run in results.records(setting, label, seeds).values()]
    columns = (
        (RATE, 1e6, "{:,.0f}"),
        (REGRET, 1e12, "{:,.2f}"),
        ("sync_rate", 1, _SHARE),
        (BYTES, 1e6, "{:,.1f}"),
        ("seconds", 1, "{:,.1f}"),
    )
    cells = (
        estimate([r[key] / unit for r in runs if r[key] is not None], form)[0] for key, unit, form in columns
    )
    return *cells, str(len(runs))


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
