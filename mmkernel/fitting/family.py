"""The members that a log can support, with starting values from its own spread."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from operator import mul

import numpy as np
from gpytorch.kernels import Kernel

from mmkernel.basics import Floats, Ints
from mmkernel.context import ANGLE, COUNT, DISTANCE, DOPPLER, STATION
from mmkernel.fitting.blocks import sample_blocks, spread_blocks
from mmkernel.fitting.model.buildings import BLOCKED, INSIDE, KNIFE_EDGE, MAP_COLUMNS
from mmkernel.fitting.model.layout import Layout, LoggedRows
from mmkernel.fitting.model.members import EAST, NORTH, Member, Term
from mmkernel.fitting.model.params import Params
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.survey import extent_m, measure_spread, time_step
from mmkernel.gp import station_rows
from mmkernel.kernels import BearingKernel, DistanceKernel

PARTS = {
    "paper": "the paper's kernel",
    "own": "your kernel",
    "means": "each station's mean",
    "kriging": "kriging, with a trend in distance",
    "shadowing": "kriging, with no trend",
    "motion": "shadowing that changes with Doppler or count",
    "sectors": "a pattern in bearing and range",
    "masts": "a pattern round learned masts",
    "shared": "a field that all stations share",
    "sites": "a field that a site's cells share",
    "drives": "pattern and shadowing, with errors that last in a drive",
    "floor": "a floor under weak rewards",
    "buildings": "the buildings between the vehicle and the mast",
}
"""Each part in plain words. All but the last two are members."""
KRIGING = ("kriging", "shadowing")
"""The members that the report's baseline is chosen from."""
_SHARE = 0.1
"""Of the rewards' variance, what each term and the noise start with."""
_LEAST_REFERENCE_M = 20.0
_COVARIATE_SCALE = 1.5
"""In normal scores, over which a number's effect is first taken to change."""
_CLUSTER_ROWS = 16
_WIDEST_REGION = 16
"""The most blocks that one region is shared out among."""
_ROWS_TOGETHER = 48
"""A region leaves a typical station at least so many rows in each of its blocks."""
_ONE_PLACE_M = 15.0
"""Rows this close to their middle were measured at one place, give or take the error of a fix."""
_ELSEWHERE_M = 100.0
_ELSEWHERE_DB = 12.0
"""The reach and the deviation that are then assumed of the ground."""


@dataclass(frozen=True)
class Recipe:
    """A member's starting values, and how its blocks are made.

    A block holds clusters of neighbouring rows, drawn at random over a wide area. Rows drawn singly say
    little of the errors that successive rows share, and so leave a member to learn what lasts.
    """

    start: Member
    cluster_rows: int = _CLUSTER_ROWS
    block_rows: int = 192

    def blocks(self, rows: Floats, separate: bool, settings: FitSettings) -> list[Ints]:
        """A sample of blocks of a member's rows. If the stations are ``separate``, each is of one station."""
        groups = list(station_rows(rows).values())
        width = _WIDEST_REGION
        if not separate:
            sizes = [len(group) for group in groups]
            typical = np.median(np.repeat(sizes, sizes))
            groups = [np.arange(len(rows))]
            width = int(np.clip(typical // _ROWS_TOGETHER, 1, width))
        size = min(self.block_rows, settings.block_rows)
        generator = np.random.default_rng(settings.seed)
        blocks = spread_blocks(rows[:, [EAST, NORTH]], groups, size, width, self.cluster_rows, generator)
        return sample_blocks(blocks, 1.5 * settings.batch_rows, generator)


def recipes(known: LoggedRows, layout: Layout, timed: bool, estimated: bool) -> list[Recipe]:
    """Every member but the kernel alone, with kriging first. Each adds one idea, for validation to judge.

    Bearings from ``estimated`` points, the middles of the stations' rows, mean nothing.
    """
    spread = measure_spread(known.inputs, known.rewards).columns
    base = _levels(known)
    variance = base.noise
    places = [layout.places[int(id_)] for id_ in np.unique(known.inputs[:, STATION])]
    several = len(places) > 1
    located = any(place.mast_m for place in places)

    ground = {"ground_scale": base.reference_m / 2}
    sector = {"bearing_scale": 1.0, "range_scale": 1.0}
    motion = {"doppler_scale": 4 * spread[DOPPLER]} if DOPPLER in spread else {}
    motion |= {"count_scale": 1.5 + 6 * spread[COUNT]} if COUNT in spread else {}

    def terms(within: str, *shapes: dict[str, float]) -> list[Term]:
        distinct = [shape for at, shape in enumerate(shapes) if shape not in shapes[:at]]
        return [Term(within, variance, shape) for shape in distinct if several or within != "all"]

    def member(name: str, *groups: list[Term], **changes: float) -> Member:
        return replace(base, name=name, terms=(*base.terms, *chain(*groups)), **changes)  # type: ignore[arg-type]

    slopes = [Term("station", 4 * variance, sloped=True)]
    pattern = slopes + terms("station", sector, sector | motion, ground | motion)
    fields = terms("station", ground, ground | motion) + terms("all", ground | motion)
    step = time_step(known)
    drift = [
        Term("station", variance, {"time_scale": 5 * step}),
        Term("all", variance, {"time_scale": 100 * step}),
        *[Term("drive", variance)] * bool(np.ptp(known.drive)),
    ]
    lasting = slopes + terms("station", sector, ground | motion) + terms("all", ground)
    # Along a drive, motion changes as slowly as the errors do, so only single rows tell them apart.
    cluster = 1 if motion else _CLUSTER_ROWS
    own = terms("station", ground)
    sited = 1 < len({place.site for place in places}) < len(places)
    wanted = [
        (True, Recipe(member("kriging", own, slopes))),
        (True, Recipe(member("means", slope=0.0), 1, 32)),
        (True, Recipe(member("shadowing", own, slope=0.0))),
        (not estimated, Recipe(member("sectors", pattern), cluster)),
        (located, Recipe(member("masts", pattern, masts=True), cluster)),
        (several or motion, Recipe(member("shared" if several else "motion", fields), cluster)),
        (sited, Recipe(member("sites", own, terms("site", {}, ground)))),
        (timed, Recipe(member("drives", lasting, drift, masts=located))),
    ]
    return [recipe for supported, recipe in wanted if supported]


def kernel_recipe(params: Params) -> Recipe:
    """The kernel as it was fitted alone, with the stations' means left to the rows."""
    levels = float(np.var([station.mean for station in params.stations])) + params.outputscale / 100
    name = "own" if params.user_kernel else "paper"
    terms = (Term("station", levels), params.term())
    return Recipe(Member(name, terms, params.noise, params.mean, params.distance_slope, reference_m=1.0))


def informed(recipe: Recipe, known: LoggedRows, layout: Layout, drives: int, buildings: bool) -> Recipe:
    """With terms for what else is known: the drives, the covariates and, if asked, the buildings.

    Each of several drives has a level and a pattern of its own at each station.
    A covariate has an effect of its own, and also changes each station's level and the member's first field.
    """
    variance = _SHARE * float(known.rewards.var())
    terms = list(recipe.start.terms)
    level = Term("station", variance)
    fields = [replace(term, variance=variance) for term in terms[1:] if not term.sloped][:1]
    if drives > 1:
        ground = {"ground_scale": _levels(known).reference_m / 2}
        terms.append(Term("drive", variance / 4, matching=("station",)))
        terms.append(Term("drive", variance / 4, ground, matching=("station",)))
    if layout.covariates:
        matching = tuple(one.column for one in layout.covariates if one.categories)
        near = {one.column: _COVARIATE_SCALE for one in layout.covariates if not one.categories}
        terms += [Term("all", variance, matching=(name,)) for name in matching]
        terms += [Term("all", 4 * variance, near={name: size}) for name, size in near.items()]
        terms += [replace(term, matching=matching, near=near) for term in (level, *fields)]
    if buildings:
        terms += [replace(term, near={INSIDE: 1.0, KNIFE_EDGE: 1.0}) for term in fields]
        terms.append(replace(level, matching=(BLOCKED,)))
    effects = dict.fromkeys(MAP_COLUMNS * buildings, 0.0)
    return replace(recipe, start=replace(recipe.start, terms=tuple(terms), effects=effects))


def effect_terms(known: LoggedRows, layout: Layout, buildings: bool) -> tuple[Term, ...]:
    """Return the effects that the kernel alone is fitted net of: each covariate's, and the buildings'."""
    variance = _SHARE * float(known.rewards.var())
    terms = []
    for covariate in layout.covariates:
        if covariate.categories:
            terms.append(Term("all", variance, matching=(covariate.column,)))
        else:
            terms.append(Term("all", 4 * variance, near={covariate.column: _COVARIATE_SCALE}))
    if buildings:
        terms.append(Term("all", variance, matching=(BLOCKED,)))
        terms.append(Term("all", variance, near={INSIDE: 1.0, KNIFE_EDGE: 1.0}))
    return tuple(terms)


def elsewhere(known: LoggedRows, layout: Layout) -> tuple[Term, ...]:
    """If each station was measured at one place, the variation over the ground that the rows cannot show.

    It is assumed: 12 dB for rewards that can be negative, and otherwise as much as the reward itself.
    """
    if not (layout.on_map or known.inputs[:, DISTANCE].any()) or extent_m(known, layout) > _ONE_PLACE_M:
        return ()
    variance = _ELSEWHERE_DB**2 if known.rewards.min() < 0 else float(np.mean(known.rewards**2))
    return (Term("station", variance, near={"east": _ELSEWHERE_M, "north": _ELSEWHERE_M}),)


def ard_rbf(known: LoggedRows) -> tuple[Recipe, Kernel]:
    """The baseline: a level for each station, the trend, and an RBF with a scale a column. Bearings wrap."""
    spread = measure_spread(known.inputs, known.rewards).columns
    base = _levels(known)
    turn = spread.pop(ANGLE, 1.0)
    around = BearingKernel(turn**2, active_dims=[ANGLE])
    rest = (DistanceKernel(size * (1 + (at != DISTANCE)), active_dims=[at]) for at, size in spread.items())
    terms = (*base.terms, Term("station", 5 * base.noise, own=True))
    return Recipe(replace(base, name="ard-rbf", terms=terms), 1, 128), reduce(mul, rest, around)


def _levels(known: LoggedRows) -> Member:
    """A member with nothing but a level for each station and the trend."""
    variance = _SHARE * float(known.rewards.var())
    deviation = float(known.rewards.std())
    reference = max(float(np.median(known.inputs[:, DISTANCE])), _LEAST_REFERENCE_M)
    slope = -deviation if np.ptp(known.inputs[:, DISTANCE]) else 0.0
    terms = (Term("station", variance),)
    return Member("levels", terms, variance, float(known.rewards.mean()), slope, reference)
