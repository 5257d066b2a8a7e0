"""Play the aware variant and its rivals in other worlds, and give it wrong maps, positions and messages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from eval.aware.errors import WrongMap, WrongPositions
from eval.aware.shadowing import ShadowedChannel
from eval.data import public
from eval.tables import Row, seeds_text, table_parser, write_table
from mmkernel.bandit.aware import AwareSettings, AwareUCB
from mmkernel.bandit.network.transport import LossyTransport
from mmkernel.bandit.registry import make_policy
from mmkernel.sim import RunSettings, World, simulate

Makers = dict[str, Callable[[], Any]]
AUSTIN = "maps/austin.osm.bz2"
MISHANDLED = 0.2
"""The share of messages that are lost, repeated or late, in equal parts."""


@dataclass(frozen=True)
class Place:
    """A world, but for its seed."""

    radio: dict[str, Any]
    map: str = ""
    """A public map, in place of Helsinki."""
    shadowed: bool = False
    """Whether :class:`ShadowedChannel` replaces its channel."""


class Figures(NamedTuple):
    mean_mbps: float
    geometric_mean_mbps: float
    regret_bps: float


PLACES = {
    "UMi channel": Place({"model": "umi"}),
    "10 m shadowing, no interference": Place({"model": "umi"}, shadowed=True),
    r"4 × 4 panels, 10 dBm \*": Place(
        {"station_rows": 4, "station_columns": 4, "station_panels": 4, "power_dbm": 10.0}
    ),
    r"4 × 16 panels, 40 dBm \*": Place(
        {"station_rows": 4, "station_columns": 16, "vehicle_rows": 4, "power_dbm": 40.0}
    ),
    r"Austin, 60 GHz \*": Place({"carrier_hz": 60e9}, AUSTIN),
    r"Austin, round robin with a cap \*": Place({"scheduler": "round-robin", "max_bits_per_hz": 7.4}, AUSTIN),
}


def named(kind: str, **options: Any) -> Callable[[], Any]:
    return lambda: make_policy(kind, options, dtype="float32")


RIVALS: Makers = {
    "Aware": named("dk-ucb-aware"),
    'Aware, `"sum"`': named("dk-ucb-aware", utility="sum"),
    "Compact": named("dk-ucb-compact"),
    "Compact, `self_tuning`": named("dk-ucb-compact", self_tuning=True),
    **{f"`{kind}`": named(kind) for kind in ("sd-cc-ucb", "linucb", "nearest", "a3")},
}
MAPPED = AwareSettings(footprints=True)
WRONG_INPUTS: Makers = {
    "As they are": named("dk-ucb-aware", footprints=True),
    "Moved 3 m, and a tenth missing": lambda: WrongMap(MAPPED),
    "Positions 3 m off": lambda: WrongPositions(AwareUCB(MAPPED), old=False),
    "Positions 3 m off and a period old": lambda: WrongPositions(AwareUCB(MAPPED), old=True),
    f"{MISHANDLED:.0%} of messages lost, repeated or late": lambda: AwareUCB(
        MAPPED, transport=LossyTransport(*[MISHANDLED / 3] * 3)
    ),
    "No footprints": RIVALS["Aware"],
}


def play(place: Place, makers: Makers, seed: int, periods: int) -> list[Figures]:
    """Return each policy's figures in one run."""
    area = {"map": {"source": str(public(place.map))}} if place.map else {}
    values = {"radio": place.radio, "seed": seed, "periods": periods, "device": "cpu"}
    settings = RunSettings.from_dict(values | area)
    world = World(settings)
    if place.shadowed:
        world.channel = ShadowedChannel(world.scene, settings.radio, seed)
    policies = {label: make() for label, make in makers.items()}
    result = simulate(settings, keep_logs=False, world=world, policies=policies)
    return [
        Figures(
            one.rate_sum_bps.sum() / one.vehicles.sum() / 1e6,
            one.rates.geometric_mean_bps / 1e6,
            one.regret_bps.sum(),
        )
        for one in result.policies.values()
    ]


def means(place: Place, makers: Makers, seeds: list[int], periods: int) -> list[Figures]:
    runs = [play(place, makers, seed, periods) for seed in seeds]
    return [Figures(*row) for row in np.mean(runs, axis=0)]


def other_worlds(places: dict[str, Place], seeds: list[int], periods: int) -> Iterator[Row]:
    for name, place in places.items():
        found = means(place, RIVALS, seeds, periods)
        yield name, *(f"{one.mean_mbps:.0f}, {one.geometric_mean_mbps:.0f}" for one in found)


def wrong_inputs(seeds: list[int], periods: int) -> Iterator[Row]:
    compact, *found = means(Place({}), {"Compact": RIVALS["Compact"]} | WRONG_INPUTS, seeds, periods)
    for label, one in zip(WRONG_INPUTS, found, strict=True):
        regret = one.regret_bps / compact.regret_bps
        yield label, f"{one.mean_mbps:.0f}", f"{one.geometric_mean_mbps:.0f}", f"{regret:.2f}"


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--periods", type=int, default=600, help="default: %(default)s")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1], help="default: 1")
    options = parser.parse_args()
    periods = 3 if options.tiny else options.periods
    places = {name: place for name, place in PLACES.items() if not (options.tiny and place.map)}
    note = f"The runs have {periods:,} periods and {seeds_text(options.seeds)}."
    headings = "With footprints", "Mbit/s", "Geometric mean", "Regret"
    write_table(options.out, "wrong-inputs", headings, wrong_inputs(options.seeds, periods), note)
    rows = other_worlds(places, options.seeds, periods)
    write_table(options.out, "other-worlds", ("World", *RIVALS), rows, note)


if __name__ == "__main__":
    main()
