"""Train the candidates, try each on folds of rows that it is not given, and keep what forecasts them best."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel

from mmkernel.arrays import Floats, Ints
from mmkernel.context import ANGLE, DISTANCE, STATION
from mmkernel.fitting import family, validation
from mmkernel.fitting.blend import Blend
from mmkernel.fitting.family import PARTS, Recipe
from mmkernel.fitting.holdout import Forecast, Score, sample, score
from mmkernel.fitting.kernel_fit import MarginalLikelihood
from mmkernel.fitting.layout import Layout
from mmkernel.fitting.members import EAST, Member
from mmkernel.fitting.module import Training
from mmkernel.fitting.params import Params
from mmkernel.fitting.prediction import predict
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.source import Source
from mmkernel.fitting.splits import Split, follows_track
from mmkernel.fitting.start import measure_spread
from mmkernel.fitting.survey import limits
from mmkernel.fitting.training import Runner
from mmkernel.fitting.validation import STUDIED_ROWS, Fold
from mmkernel.fitting.weights import Part, Trials, Weighing, noise_factor, weigh
from mmkernel.kernels import separates_stations

_THINNING = 8
_FAR_BEHIND = 1.08
_KRIGING = ("kriging", "shadowing")
_ASSUMED_SHIFT = 1 / 3
"""Along a track, a drive's passing errors look like a pattern on the ground. Folds of other streets cannot
show that another drive would not find it again, so this share of their error, over the number of drives, is
assumed to pass."""
_LEAST_GAIN = 0.005
"""A change is kept if the RMSE of the folds is higher without it by this share."""


class _Candidate(NamedTuple):
    recipe: Recipe
    member: Member
    """As it was trained."""
    state: dict[str, Any] | None = None


@dataclass
class Selection:
    """One fit. Call :meth:`validate`, then :meth:`hold_out` if there is one, then :meth:`finish`."""

    source: Source
    settings: FitSettings
    runner: Runner
    angle: str | None
    kernel: Kernel | None
    refine: bool
    alone: bool
    """Whether the kernel is the only candidate."""
    scores: dict[str, Score] = field(default_factory=dict, init=False)
    """Of each form of the kernel."""
    module: MarginalLikelihood = field(init=False)
    """The kernel alone, in the form that was chosen."""
    _params: Params = field(init=False)
    _beaten: dict[str, Part] = field(default_factory=dict, init=False)

    def validate(self, train: Ints, split: Split) -> None:
        """Choose the kernel's form, then whether buildings count, and try every member, all on ``train``."""
        self._folds = validation.folds(self.source, train, split)
        self._choose_form(train)
        known, layout = self._rows = self.source.study(sample(train, STUDIED_ROWS))
        self.elsewhere, self._map_gain = family.elsewhere(known, layout), None
        recipes, self._candidates = [family.kernel_recipe(self._params)], []
        if not self.alone and self._folds and (self.module.spread.columns or layout.covariates):
            recipes += family.recipes(known, layout, self.source.timed, self.source.estimated)
        elif not (self.kernel or layout.covariates or layout.buildings) and (
            self.alone or not self.elsewhere
        ):
            return  # the paper's kernel needs no blend

        drives = self.source.drives

        def trained(recipe: Recipe, buildings: bool) -> _Candidate:
            return self._train("candidate", family.informed(recipe, known, layout, drives, buildings))

        self._buildings, done = layout.buildings is not None, {}
        if self._buildings and self._folds:
            judge = recipes[len(recipes) > 1]
            plain, mapped = trained(judge, False), trained(judge, True)
            self._map_gain = float(weigh(self._try([plain.member, mapped.member])).gains[1])
            self._buildings = self._map_gain > _LEAST_GAIN
            done = {judge.start.name: mapped if self._buildings else plain}
        self._candidates = [done.get(one.start.name) or trained(one, self._buildings) for one in recipes]
        self._trials = [self._try(self._members)] if self._folds else []
        if len(recipes) > 1:
            self._drop_beaten(*self._trials)

    def hold_out(self, train: Ints, test: Ints) -> dict[str, Forecast]:
        """Forecasts of ``test`` by the model and the GP baselines, which owe nothing to its rewards."""
        fold, (recipe, rbf) = Fold.of(self.source, train, test), family.ard_rbf(self._rows[0])
        member = self._train("candidate", recipe, rbf).member
        baseline = {"ard-rbf": self._try([member], fold, rbf).forecast(0)}
        if not self._candidates:
            given, params = self.source.data[train], self._noisier(self._params)
            found = predict(params, given.inputs, given.rewards, fold.asked.inputs, device=self.runner.device)
            return {"mmkernel": Forecast(found.mean, np.sqrt(found.std**2 + found.noise))} | baseline
        weighing, trials = self._weigh(), self._try(self._members, fold)
        self._trials += [trials] * bool(self._folds)
        blend, kept = self._blend(weighing, fold.layout, train), trials.of(weighing.weights > 0)
        mean, variance = blend.combine(*map(torch.from_numpy, (kept.means, kept.variances, kept.floors)))
        # As a baseline, kriging has a trend only if that validates better.
        if kriging := [at for at, one in enumerate(self._members) if one.name in _KRIGING]:
            baseline = {"kriging": trials.forecast(min(kriging, key=weighing.rmses.__getitem__))} | baseline
        return {"mmkernel": Forecast(mean.numpy(), np.sqrt(variance.numpy() + blend.noise))} | baseline

    def finish(self, rows: Ints) -> tuple[Params, dict[str, Part]]:
        """Weigh the members by every forecast so far, and train those that are kept further on ``rows``."""
        more = len(rows) > len(self.module.rewards)
        if more or self.module.settings != self.settings:
            self.module = self._train_kernel("final", rows, None, self._form)
        self._params = self.module.params(self.source.station_names)
        if not self._candidates:
            return self._noisier(self._params), {}
        weighing, (known, layout) = self._weigh(), self.source.study(rows)
        self._rows = known[sample(np.arange(len(rows)), STUDIED_ROWS)], layout
        first = family.informed(
            family.kernel_recipe(self._params), *self._rows, self.source.drives, self._buildings
        )
        for at in np.flatnonzero(weighing.weights[: None if more else 1]):
            recipe, _, state = self._candidates[at] if at else _Candidate(first, first.start)
            self._candidates[at] = self._train("final", recipe, state=state)
        evidence = np.column_stack([weighing.gains, weighing.weights, weighing.rmses]).tolist()
        parts = {
            member.name: Part(PARTS[member.name], weight > 0, gain, weight, rmse or None)
            for member, (gain, weight, rmse) in zip(self._members, evidence, strict=True)
        }
        parts |= self._beaten
        for name in ("sectors", "drives") * (
            len(parts) > 1
        ):  # always listed, though not every log suits them
            parts.setdefault(name, Part(PARTS[name], False, 0.0, 0.0))
        parts["floor"] = Part(PARTS["floor"], weighing.floor_width > 0, weighing.floor_gain)
        if self._map_gain is not None:
            parts["buildings"] = Part(PARTS["buildings"], self._buildings, self._map_gain)
        return replace(self._noisier(self._params), blend=self._blend(weighing, layout, rows)), parts

    def errors(self) -> tuple[Ints, Floats]:
        """The rows that validation scored, in the order of their split, and the model's errors there."""
        if not self._folds:
            return np.empty(0, np.int64), np.empty(0)
        trials, weighing = (self._trials[0], self._weigh()) if self._candidates else (self._best, Weighing())
        rows = np.concatenate([fold.rows for fold in self._folds])
        return rows, trials.means @ weighing.weights - trials.rewards

    def _drop_beaten(self, trials: Trials) -> None:
        """Spare the hold-out the members that are far behind. The kernel and the baselines stay."""
        far = (trials.rmses > _FAR_BEHIND * trials.rmses.min()) & (self._weigh().weights == 0)
        far &= [at > 0 and member.name not in _KRIGING for at, member in enumerate(self._members)]
        for member, rmse in compress(zip(self._members, trials.rmses.tolist(), strict=True), far):
            self._beaten[member.name] = Part(PARTS[member.name], False, 0.0, 0.0, rmse)
        self._candidates, self._trials = [*compress(self._candidates, ~far)], [trials.of(~far)]

    def _choose_form(self, train: Ints) -> None:
        """Try one change to the kernel alone after another, and keep each that gains."""
        data, refined = self.source.data[train], self.refine and self.source.timed
        varying = measure_spread(data.inputs, data.rewards).columns
        changes = {
            "sloped": self.refine and DISTANCE in varying,
            "thinning": refined and _THINNING,
            "angle": self.angle == "auto" and not self.kernel and ANGLE in varying and "tapered",
        }
        quick = replace(self.settings, exact_rows=-(-self.settings.exact_rows // 3))  # enough to compare
        train_form = partial(self._train_kernel, "candidate", train, quick if any(changes.values()) else None)
        self._form: dict[str, Any] = {"angle": "projected" if self.angle == "auto" else self.angle}
        self.module, self.noise_factor = train_form(self._form), 1.0

        def tried(form: dict[str, Any], module: MarginalLikelihood) -> Trials:
            self._params = module.params()
            trials = self._try([family.kernel_recipe(self._params).start])
            self.scores[self._name(form)] = score(trials.forecast(0), trials.rewards)
            return trials

        if self._folds:
            self._best = tried(self._form, self.module)
            for name in filter(changes.get, changes):
                form = self._form | {name: changes[name]}
                trials = tried(form, module := train_form(form))
                if self._best.rmses[0] > (1 + _LEAST_GAIN) * trials.rmses[0]:
                    self._form, self.module, self._best = form, module, trials
            self.noise_factor = noise_factor(self._best) if refined else 1.0
        self._params = self.module.params()

    def _name(self, form: dict[str, Any]) -> str:
        first = "own" if self.kernel else form["angle"] or "no angle"
        return first + " thinned" * ("thinning" in form) + " sloped" * ("sloped" in form)

    def _train_kernel(
        self, verb: str, rows: Ints, settings: FitSettings | None, form: dict[str, Any]
    ) -> MarginalLikelihood:
        """Candidates start afresh: a scale that one has switched off would not come back in the next."""
        x, y = self.source.data.inputs[rows, :EAST], self.source.data.rewards[rows]
        module = MarginalLikelihood(x, y, settings=settings or self.settings, kernel=self.kernel, **form)
        if verb == "final":
            module.start_from(self.module)
        return self.runner.train(f"{verb} {self._name(form)}", module)

    def _train(
        self, verb: str, recipe: Recipe, own: Kernel | None = None, state: dict[str, Any] | None = None
    ) -> _Candidate:
        """A member, from its start or from an earlier ``state``. The kernel alone is trained already."""
        (known, layout), start = self._rows, recipe.start
        if recipe == family.kernel_recipe(self._params):
            return _Candidate(recipe, start)
        model = start.regression(layout.columns, own or self._own)
        if state is not None:
            model.load_state_dict(state)
        rows = layout.rows(start, torch.tensor(known.inputs), known.time, known.drive).numpy()
        blocks = recipe.blocks(rows, separates_stations(model.covar_module), self.settings)
        module = Training(model, rows, known.rewards, blocks, self.settings, recipe, least_gain=2e-3)
        self.runner.train(f"{verb} member {start.name}" + " with buildings" * bool(start.effects), module)
        return _Candidate(recipe, start.updated(model), model.state_dict())

    def _try(self, members: list[Member], fold: Fold | None = None, own: Kernel | None = None) -> Trials:
        folds = self._folds if fold is None else [fold]
        return validation.forecasts(members, folds, self._params, own or self._own, self.runner.device)

    def _weigh(self) -> Weighing:
        if not (self._trials and self.refine):
            return Weighing()
        known, layout = self._rows
        order = np.lexsort((known.time, known.drive, known.inputs[:, STATION]))
        tracked = follows_track(layout.positions(known.inputs[order]))
        return weigh(Trials.joined(self._trials), _ASSUMED_SHIFT * tracked / self._drives)

    def _blend(self, weighing: Weighing, layout: Layout, rows: Ints) -> Blend:
        weighted, far = zip(self._members, weighing.weights.tolist(), strict=True), self.elsewhere
        kept = tuple(replace(one, weight=weight, terms=one.terms + far) for one, weight in weighted if weight)
        learned = sum(m.weight * term.variance for m in kept for term in m.terms if term.within == "drive")
        located = any(member.masts for member in kept)
        return Blend(
            kept,
            tuple(place if located else replace(place, mast_m=None) for place in layout.places.values()),
            layout.on_map,
            "seconds" if self.source.timed else "rows",
            limits(self.source.data.rewards[rows]),
            layout.floor,
            weighing.floor_width,
            weighing.variance_factor,
            weighing.shift_variance + learned / max(self._drives - 1, 1),  # as Student's t widens for few
            self.source.drive_gap_s,
            tuple(layout.covariates),
            layout.buildings if self._buildings else None,
        )

    def _noisier(self, params: Params) -> Params:
        return replace(params, noise=params.noise * self.noise_factor)

    @property
    def _drives(self) -> int:
        """Among the rows that the members are being trained on."""
        return len(np.unique(self._rows[0].drive))

    @property
    def _members(self) -> list[Member]:
        return [candidate.member for candidate in self._candidates]

    @property
    def _own(self) -> Kernel | None:
        return self._params.kernel().requires_grad_(False) if self.kernel else None
