"""Gather a sweep's finished cells over their seeds, and pair them with a baseline's."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mmkernel import __version__
from mmkernel.report import SettingValue, paired_differences, setting_text
from mmkernel.sweep.cells import Cell
from mmkernel.sweep.store import Store

GridPoint = dict[str, SettingValue]
"""The swept settings that reach a policy, with their values."""

OPTION = "policy."
"""Begins the name of a swept option, such as ``policy.alpha``. All policies that sweep it share the name."""
RELEASE = "mmkernel"
"""Counts as a setting if another version of mmkernel left results, so that no mean takes in both."""


@dataclass(frozen=True)
class Sample:
    """One policy at one place of the grid, over the seeds that are finished."""

    policy: str
    place: GridPoint
    seeds: list[int] = field(default_factory=list)
    values: dict[str, dict[int, float]] = field(default_factory=dict)
    """For each measure, its value in each of the seeds that have one."""
    baseline_place: GridPoint = field(default_factory=dict)
    """If the values are differences, the baseline's swept options that this policy lacks."""

    @property
    def world(self) -> GridPoint:
        """The place without the policy's options."""
        return {name: value for name, value in self.place.items() if not name.startswith(OPTION)}

    def of(self, measure: str) -> list[float]:
        """Return a measure's value in each seed that has one."""
        return list(self.values.get(measure, {}).values())


def gather(cells: Sequence[Cell], store: Store) -> list[Sample]:
    """Return a sample for each policy and place with a finished cell, world by world."""
    records = [store.load(cell) for cell in cells]
    several_releases = any(record and record[RELEASE] != __version__ for record in records)
    samples: dict[tuple[str, str], Sample] = {}
    for cell, place, record in zip(cells, _places(cells), records, strict=True):
        if record is None:
            continue
        if several_releases:
            place[RELEASE] = record[RELEASE]
        sample = samples.setdefault((cell.label, repr(place)), Sample(cell.label, place))
        _add_seed(sample, cell.world["seed"], record["summary"])
    return _grouped(list(samples.values()))


def differences_from(baseline: str, samples: Sequence[Sample]) -> Iterator[Sample]:
    """Subtract from each other policy's sample each of the baseline's that agrees on all shared settings."""
    references = [sample for sample in samples if sample.policy == baseline]
    for sample in samples:
        if sample.policy == baseline:
            continue
        for reference in references:
            agrees = all(sample.place.get(name, value) == value for name, value in reference.place.items())
            if agrees and not set(sample.seeds).isdisjoint(reference.seeds):
                yield _difference(sample, reference)


def settings_of(samples: Sequence[Sample]) -> list[str]:
    """Return the names of all settings in these samples' places."""
    return list(dict.fromkeys(name for one in samples for name in (*one.place, *one.baseline_place)))


def describe(place: GridPoint, whose: str = "") -> list[str]:
    """Return ``name = value`` for each setting of a place."""
    return [f"{whose}{name.removeprefix(OPTION)} = {setting_text(value)}" for name, value in place.items()]


def _add_seed(sample: Sample, seed: int, summary: Mapping[str, object]) -> None:
    if seed not in sample.seeds:  # grids may overlap
        sample.seeds.append(seed)
    for measure, value in summary.items():
        if isinstance(value, int | float):
            sample.values.setdefault(measure, {})[seed] = value


def _grouped(samples: list[Sample]) -> list[Sample]:
    """Keep the grid's order, but bring together the samples of one world, and in it those of one policy."""
    worlds: dict[str, dict[str, list[Sample]]] = {}
    for sample in samples:
        policies = worlds.setdefault(repr(sample.world), {})
        policies.setdefault(sample.policy, []).append(sample)
    return [sample for policies in worlds.values() for group in policies.values() for sample in group]


def _difference(sample: Sample, reference: Sample) -> Sample:
    seeds = [seed for seed in sample.seeds if seed in reference.seeds]
    values = {
        measure: paired_differences(by_seed, reference.values.get(measure, {}))
        for measure, by_seed in sample.values.items()
    }
    only_the_baselines = {name: value for name, value in reference.place.items() if name not in sample.place}
    return Sample(sample.policy, sample.place, seeds, values, only_the_baselines)


def _places(cells: Sequence[Cell]) -> list[GridPoint]:
    keys = dict.fromkeys(key for cell in cells for key in cell.point)
    world_keys = [key for key in keys if key.partition(".")[0] != "policies"]
    options = _swept_options(cells)
    places = []
    for cell in cells:
        place = {key: _scalar(cell.setting(key)) for key in world_keys}
        for option in options[cell.label]:
            if option in cell.policy:  # a user's class need not have a default
                place[OPTION + option] = _scalar(cell.policy[option])
        places.append(place)
    for name in {name for place in places for name in place}:
        _shorten_paths([place for place in places if name in place], name)
    return places


def _swept_options(cells: Sequence[Cell]) -> dict[str, list[str]]:
    """Return, by label, the options that a grid names, or changes by listing whole tables of policies."""
    swept: dict[str, list[str]] = {cell.label: [] for cell in cells}
    first: dict[str, Cell] = {}
    listed_whole = any("policies" in cell.point for cell in cells)
    for cell in cells:
        options = [option for option in cell.policy if f"policies.{cell.label}.{option}" in cell.point]
        if listed_whole:
            other = first.setdefault(cell.label, cell).policy
            options += [name for name in other | cell.policy if other.get(name) != cell.policy.get(name)]
        swept[cell.label] = list(dict.fromkeys(swept[cell.label] + options))
    return swept


def _scalar(value: object) -> SettingValue:
    return value if value is None or isinstance(value, int | float | str) else json.dumps(value)


def _shorten_paths(places: Sequence[GridPoint], name: str) -> None:
    """Take off the folder that the files of one setting have in common."""
    values = {place[name] for place in places}
    paths = {value: Path(value) for value in values if isinstance(value, str) and Path(value).is_absolute()}
    if len({path.anchor for path in paths.values()}) != 1:
        return
    folder = os.path.commonpath([path.parent for path in paths.values()])
    short: dict[SettingValue, str] = {value: str(path.relative_to(folder)) for value, path in paths.items()}
    if values.isdisjoint(short.values()):  # a file named helsinki is not the map of that name
        for place in places:
            place[name] = short.get(place[name], place[name])
