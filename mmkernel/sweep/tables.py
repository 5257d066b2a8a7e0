"""A sweep's means and intervals as tables: one for the terminal, and one for a file."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich.console import Console
from rich.table import Table
from rich.text import Text

from mmkernel.io import printable
from mmkernel.report import Column, interval, plain_table, setting_text
from mmkernel.sweep.samples import OPTION, Sample, describe, settings_of

if TYPE_CHECKING:
    import pandas as pd


_ESTIMATE = ("measure", "seeds", "mean", "low", "high")


def terminal_table(
    console: Console,
    samples: Sequence[Sample],
    measures: Sequence[Column],
    caption: str,
    *,
    signed: bool = False,
) -> Table:
    """Return a row for each sample: on one line if the console has room, and otherwise stacked."""
    wide = _wide_table(samples, measures, caption, signed)
    with_room = console.options.update_width(2 * console.width)
    if console.measure(wide, options=with_room).maximum <= console.width:
        return wide
    return _stacked_table(samples, measures, caption, signed)


def data_frame(samples: Sequence[Sample], measures: Sequence[Column]) -> "pd.DataFrame":
    """Return a row for each sample and measure, in the summary's units."""
    import pandas as pd

    rows = [_row(sample, measure.key) for sample in samples for measure in measures]
    settings = dict.fromkeys(name for row in rows for name in row if name not in ("policy", *_ESTIMATE))
    return pd.DataFrame(rows, columns=["policy", *settings, *_ESTIMATE])


def _row(sample: Sample, measure: str) -> dict[str, object]:
    values = sample.of(measure)
    mean, half_width = map(float, interval(values))
    return {
        "policy": sample.policy,
        **sample.place,
        **{f"baseline.{name.removeprefix(OPTION)}": value for name, value in sample.baseline_place.items()},
        "measure": measure,
        "seeds": len(values),
        "mean": mean,
        "low": mean - half_width,
        "high": mean + half_width,
    }


def _wide_table(samples: Sequence[Sample], measures: Sequence[Column], caption: str, signed: bool) -> Table:
    settings = settings_of(samples)
    table = _empty_table([name.removeprefix(OPTION) for name in settings], measures, caption)
    for sample in samples:
        place = [Text(_setting(sample, name)) for name in settings]
        means = [_mean(sample, measure, signed, separator=" ") for measure in measures]
        table.add_row(Text(printable(sample.policy)), *place, str(len(sample.seeds)), *means)
    return table


def _stacked_table(
    samples: Sequence[Sample], measures: Sequence[Column], caption: str, signed: bool
) -> Table:
    """Put the settings under the policy, and each interval under its mean."""
    table = _empty_table([], measures, caption)
    for sample in samples:
        policy = Text(printable(sample.policy))
        for setting in (*describe(sample.place), *describe(sample.baseline_place, "baseline's ")):
            policy.append(f"\n {printable(setting)}", "dim")
        means = [_mean(sample, measure, signed, separator="\n") for measure in measures]
        table.add_row(policy, str(len(sample.seeds)), *means)
    return table


def _empty_table(settings: Sequence[str], measures: Sequence[Column], caption: str) -> Table:
    table = plain_table(caption)
    for heading in ("Policy", *settings):
        table.add_column(Text(printable(heading)), overflow="fold")
    for heading in ("Seeds", *(measure.heading for measure in measures)):
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _setting(sample: Sample, name: str) -> str:
    if name in sample.baseline_place:
        return f"baseline's {setting_text(sample.baseline_place[name])}"
    return setting_text(sample.place[name]) if name in sample.place else ""


def _mean(sample: Sample, measure: Column, signed: bool, separator: str) -> Text:
    mean, half_width = map(float, interval(sample.of(measure.key)))
    sign = "+" if signed and mean > 0 else ""
    text = Text(sign + measure.text(mean))
    if not math.isnan(half_width):
        text.append(f"{separator}±{measure.text(half_width)}", "dim")
    return text
