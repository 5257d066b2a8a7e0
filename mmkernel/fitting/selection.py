"""Train the members of a blend, try each on folds of rows that it is not given, and weigh them."""

from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel

from mmkernel.arrays import Floats, Ints
from mmkernel.context import STATION
from mmkernel.fitting import family, validation
from mmkernel.fitting.family import PARTS, Recipe
from mmkernel.fitting.holdout import Forecast, Split, follows_track, sample
from mmkernel.fitting.kernel_search import KernelSearch
from mmkernel.fitting.model.blend import Blend
from mmkernel.fitting.model.layout import Layout
from mmkernel.fitting.model.members import Member
from mmkernel.fitting.model.params import Params
from mmkernel.fitting.model.prediction import predict
from mmkernel.fitting.stacking import Forecasts, Part, Stacking, weigh
from mmkernel.fitting.survey import limits
from mmkernel.fitting.training import Training
from mmkernel.fitting.validation import LEAST_GAIN, TRAINING_ROWS, Fold
from mmkernel.kernels import separates_stations

_FAR_BEHIND = 1.08
_KRIGING = ("kriging", "shadowing")
_ASSUMED_SHIFT = 1 / 3
"""Along a track, a drive's passing errors look like a pattern on the ground. Folds of other streets cannot
show that another drive would not find it again, so this share of their error, over the number of drives, is
assumed to pass."""


class _Candidate(NamedTuple):
    recipe: Recipe
    member: Member
    """As it was trained."""
    state: dict[str, Any] | None = None


class Selection:
    """One fit. Call :meth:`validate`, then :meth:`hold_out` if there is one, then :meth:`finish`.

    Args:
        search: The kernel alone, which is always the first member.
        alone: Whether it is the only one.
    """

    def __init__(self, search: KernelSearch, alone: bool) -> None:
        self.search, self._source, self._alone = search, search.source, alone
        self._candidates: list[_Candidate] = []  # none if the paper's kernel needs no blend
        self._forecasts: list[Forecasts] = []  # theirs of the folds, then of the hold-out
        self._beaten: dict[str, Part] = {}
        self._map_gain: float | None = None

    def validate(self, train: Ints, split: Split) -> None:
        """Choose the kernel's form, then whether buildings count, and try every member, all on ``train``."""
        search, source = self.search, self._source
        self._folds = validation.folds(source, train, split)
        search.choose(train, self._folds)
        known, layout = self._rows = source.subset(sample(train, TRAINING_ROWS))
        self.elsewhere = family.elsewhere(known, layout)
        recipes, informed = [family.kernel_recipe(search.params)], layout.covariates or layout.buildings
        if not self._alone and self._folds and (search.module.spread.columns or layout.covariates):
            recipes += family.recipes(known, layout, source.timed, source.estimated)
        elif not (search.kernel or informed or (self.elsewhere and not self._alone)):
            return
        self._buildings = layout.buildings is not None
        judge = recipes[len(recipes) > 1]  # kriging, if it is among them
        judged = self._try_buildings(judge) if self._buildings and self._folds else None
        self._candidates = [
            judged if judged and recipe is judge else self._train("candidate", self._informed(recipe))
            for recipe in recipes
        ]
        self._forecasts = [search.forecast(self._members, self._folds)] if self._folds else []
        if len(recipes) > 1:
            self._drop_beaten(*self._forecasts)

    def hold_out(self, train: Ints, test: Ints) -> dict[str, Forecast]:
        """Forecasts of ``test`` by the model and the GP baselines, which owe nothing to its rewards."""
        fold, (recipe, rbf) = Fold.of(self._source, train, test), family.ard_rbf(self._rows[0])
        member = self._train("candidate", recipe, rbf).member
        baseline = {"ard-rbf": self.search.forecast([member], [fold], rbf).forecast(0)}
        if not self._candidates:
            given, params = self._source.data[train], self.search.calibrated
            device = self.search.runner.device
            found = predict(params, given.inputs, given.rewards, fold.asked.inputs, device=device)
            return {"mmkernel": Forecast(found.mean, np.sqrt(found.std**2 + found.noise))} | baseline
        stacking, forecasts = self._weigh(), self.search.forecast(self._members, [fold])
        self._forecasts += [forecasts] * bool(self._folds)
        blend, kept = self._blend(stacking, fold.layout, train), forecasts.of(stacking.weights > 0)
        mean, variance = blend.combine(*map(torch.from_numpy, (kept.means, kept.variances, kept.floors)))
        # As a baseline, kriging has a trend only if that validates better.
        if kriging := [at for at, one in enumerate(self._members) if one.name in _KRIGING]:
            best = min(kriging, key=stacking.rmses.__getitem__)
            baseline = {"kriging": forecasts.forecast(best)} | baseline
        return {"mmkernel": Forecast(mean.numpy(), np.sqrt(variance.numpy() + blend.noise))} | baseline

    def finish(self, rows: Ints) -> tuple[Params, dict[str, Part]]:
        """Weigh the members by every forecast so far, and train those that are kept further on ``rows``."""
        more = len(rows) > len(self.search.module.rewards)
        self.search.finish(rows)
        if not self._candidates:
            return self.search.calibrated, {}
        stacking, (known, layout) = self._weigh(), self._source.subset(rows)
        self._rows = known[sample(np.arange(len(rows)), TRAINING_ROWS)], layout
        first = self._informed(family.kernel_recipe(self.search.params))
        for at in np.flatnonzero(stacking.weights[: None if more else 1]):
            recipe, _, state = self._candidates[at] if at else _Candidate(first, first.start)
            self._candidates[at] = self._train("final", recipe, state=state)
        blend = self._blend(stacking, layout, rows)
        return replace(self.search.calibrated, blend=blend), self._parts(stacking)

    def errors(self) -> tuple[Ints, Floats]:
        """The rows that validation scored, in the order of their split, and the model's errors there."""
        if not self._folds:
            return np.empty(0, np.int64), np.empty(0)
        forecasts = self._forecasts[0] if self._candidates else self.search.forecasts
        rows = np.concatenate([fold.rows for fold in self._folds])
        return rows, forecasts.means @ self._weigh().weights - forecasts.rewards

    def _informed(self, recipe: Recipe) -> Recipe:
        return family.informed(recipe, *self._rows, self._source.drives, self._buildings)

    def _try_buildings(self, recipe: Recipe) -> _Candidate:
        """Train one member without buildings and with them, and let the better decide for all."""
        pair = (family.informed(recipe, *self._rows, self._source.drives, mapped) for mapped in (False, True))
        plain, mapped = (self._train("candidate", one) for one in pair)
        forecasts = self.search.forecast([plain.member, mapped.member], self._folds)
        self._map_gain = float(weigh(forecasts).gains[1])
        self._buildings = self._map_gain > LEAST_GAIN
        return mapped if self._buildings else plain

    def _drop_beaten(self, forecasts: Forecasts) -> None:
        """Spare the hold-out the members that are far behind. The kernel and the baselines stay."""
        far = (forecasts.rmses > _FAR_BEHIND * forecasts.rmses.min()) & (self._weigh().weights == 0)
        far &= [at > 0 and member.name not in _KRIGING for at, member in enumerate(self._members)]
        for member, rmse in compress(zip(self._members, forecasts.rmses.tolist(), strict=True), far):
            self._beaten[member.name] = Part(PARTS[member.name], False, 0.0, 0.0, rmse)
        self._candidates, self._forecasts = [*compress(self._candidates, ~far)], [forecasts.of(~far)]

    def _train(
        self, verb: str, recipe: Recipe, own: Kernel | None = None, state: dict[str, Any] | None = None
    ) -> _Candidate:
        """A member, from its start or from an earlier ``state``. The kernel alone is trained already."""
        (known, layout), start, search = self._rows, recipe.start, self.search
        if recipe == family.kernel_recipe(self.search.params):
            return _Candidate(recipe, start)
        model = start.regression(layout.columns, own or self.search.own)
        if state is not None:
            model.load_state_dict(state)
        rows = layout.rows(start, torch.tensor(known.inputs), known.time, known.drive).numpy()
        blocks = recipe.blocks(rows, separates_stations(model.covar_module), search.settings)
        module = Training(model, rows, known.rewards, blocks, search.settings, recipe, least_gain=2e-3)
        search.runner.train(f"{verb} member {start.name}" + " with buildings" * bool(start.effects), module)
        return _Candidate(recipe, start.updated(model), model.state_dict())

    def _weigh(self) -> Stacking:
        if not (self._forecasts and self.search.refine):
            return Stacking()
        known, layout = self._rows
        order = np.lexsort((known.time, known.drive, known.inputs[:, STATION]))
        tracked = follows_track(layout.positions(known.inputs[order]))
        return weigh(Forecasts.joined(self._forecasts), _ASSUMED_SHIFT * tracked / self._drives)

    def _blend(self, stacking: Stacking, layout: Layout, rows: Ints) -> Blend:
        weighted, far = zip(self._members, stacking.weights.tolist(), strict=True), self.elsewhere
        kept = tuple(replace(one, weight=weight, terms=one.terms + far) for one, weight in weighted if weight)
        learned = sum(m.weight * term.variance for m in kept for term in m.terms if term.within == "drive")
        located = any(member.masts for member in kept)
        return Blend(
            kept,
            tuple(place if located else replace(place, mast_m=None) for place in layout.places.values()),
            layout.on_map,
            "seconds" if self._source.timed else "rows",
            limits(self._source.data.rewards[rows]),
            layout.floor,
            stacking.floor_width,
            stacking.variance_factor,
            stacking.shift_variance + learned / max(self._drives - 1, 1),  # as Student's t widens for few
            self._source.drive_gap_s,
            tuple(layout.covariates),
            layout.buildings if self._buildings else None,
        )

    def _parts(self, stacking: Stacking) -> dict[str, Part]:
        """What validation said of every part, for the report."""
        evidence = np.column_stack([stacking.gains, stacking.weights, stacking.rmses]).tolist()
        parts = {
            member.name: Part(PARTS[member.name], weight > 0, gain, weight, rmse or None)
            for member, (gain, weight, rmse) in zip(self._members, evidence, strict=True)
        }
        parts |= self._beaten
        if len(parts) > 1:
            for name in ("sectors", "drives"):  # always listed, though not every log suits them
                parts.setdefault(name, Part(PARTS[name], False, 0.0, 0.0))
        parts["floor"] = Part(PARTS["floor"], stacking.floor_width > 0, stacking.floor_gain)
        if self._map_gain is not None:
            parts["buildings"] = Part(PARTS["buildings"], self._buildings, self._map_gain)
        return parts

    @property
    def _drives(self) -> int:
        """Among the rows that the members are being trained on."""
        return len(np.unique(self._rows[0].drive))

    @property
    def _members(self) -> list[Member]:
        return [candidate.member for candidate in self._candidates]
