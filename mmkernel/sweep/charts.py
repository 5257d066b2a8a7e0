"""Decide which figures a sweep gets: one for each swept setting, with the world's other settings held."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mmkernel.report import SettingValue
from mmkernel.sweep.samples import OPTION, RELEASE, GridPoint, Sample, describe, settings_of

MAX_CHARTS = 8
"""For one setting. Each takes a second or two to draw, and nobody leafs through dozens."""
MAX_LINES = 24
"""In one chart: three laps of the colours, each with its own dash."""

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Series:
    """One line of a chart."""

    label: str
    """The policy, with its other swept options."""
    policy: str
    points: dict[SettingValue, Sample]
    """By the value of the chart's setting."""
    level: Sample | None = None
    """In place of points, for a policy whose option is not the one that is swept."""


@dataclass(frozen=True)
class Chart:
    """What one figure shows."""

    setting: str
    """What is on the x axis: a setting, an option, or ``policy`` if nothing is swept."""
    held: GridPoint
    """The world's other swept settings."""
    series: list[Series]

    @property
    def values(self) -> list[SettingValue]:
        """The setting's values, in the order of the grid."""
        return list(dict.fromkeys(value for one in self.series for value in one.points))

    @property
    def samples(self) -> list[Sample]:
        return [
            sample for one in self.series for sample in ([one.level] if one.level else one.points.values())
        ]


def plan_charts(samples: Sequence[Sample]) -> list[Chart]:
    """Return the charts against each setting that varies. If none does, the policies stand side by side."""
    by_setting = {name: list(_against(name, samples)) for name in settings_of(samples) if name != RELEASE}
    if not any(by_setting.values()):
        by_setting = {"policy": list(_side_by_side(samples))}
    planned = []
    for setting, charts in by_setting.items():
        lines = max((len(chart.series) for chart in charts), default=0)
        if len(charts) > MAX_CHARTS or lines > MAX_LINES:
            _LOG.warning(
                "Nothing is drawn against %s, which would take %d figures of up to %d lines. "
                "Repeat the sweep with a part of its grid; nothing is computed again.",
                setting,
                len(charts),
                lines,
            )
        else:
            planned += charts
    return planned


def _against(setting: str, samples: Sequence[Sample]) -> Iterator[Chart]:
    for held, group in _by_world(samples, but=setting):
        series = _series(setting, group)
        with_a_curve = {one.policy for one in series if len(one.points) > 1}
        if with_a_curve:  # such a policy's other lone points and levels come from another grid
            shown = [one for one in series if len(one.points) > 1 or one.policy not in with_a_curve]
            yield Chart(setting.removeprefix(OPTION), held, shown)


def _series(setting: str, samples: Sequence[Sample]) -> list[Series]:
    curves: dict[str, Series] = {}
    levels = []
    for sample in samples:
        label = _label(sample, but=setting)
        if setting in sample.baseline_place:
            label += " (only the baseline is swept)"
        place = sample.place | sample.baseline_place
        if setting in place:
            curve = curves.setdefault(label, Series(label, sample.policy, {}))
            curve.points[place[setting]] = sample
        else:
            levels.append(Series(label, sample.policy, {}, level=sample))
    return [*curves.values(), *levels]


def _side_by_side(samples: Sequence[Sample]) -> Iterator[Chart]:
    for held, group in _by_world(samples):
        labelled = {_label(sample): sample for sample in group}
        yield Chart("policy", held, [Series(name, one.policy, {name: one}) for name, one in labelled.items()])


def _by_world(samples: Sequence[Sample], but: str = "") -> list[tuple[GridPoint, list[Sample]]]:
    """Group the samples that agree on all settings of the world ``but`` one."""
    groups: dict[str, tuple[GridPoint, list[Sample]]] = {}
    for sample in samples:
        held = {name: value for name, value in sample.world.items() if name != but}
        _, group = groups.setdefault(repr(held), (held, []))
        group.append(sample)
    return list(groups.values())


def _label(sample: Sample, but: str = "") -> str:
    own = {name: value for name, value in sample.place.items() if name != but and name.startswith(OPTION)}
    baselines = {name: value for name, value in sample.baseline_place.items() if name != but}
    return ", ".join([sample.policy, *describe(own), *describe(baselines, "baseline's ")])
