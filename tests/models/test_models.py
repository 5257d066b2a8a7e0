import numpy as np
import pandas as pd
import pytest
import torch

from mmkernel.context import ANGLE, COUNT, DISTANCE, STATION
from models import beams, fully_bayesian, kernel_sum, multitask, single_task, svgp
from models.data import make_rows


def rows(count):
    return make_rows(count, torch.Generator().manual_seed(1))


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
@pytest.mark.parametrize("example", [single_task, svgp, multitask, kernel_sum, fully_bayesian])
def test_each_example_learns(example):
    assert example.main() < 0.35


def test_normalising_leaves_ids_angles_and_counts_alone():
    x, y = rows(20)
    seen, kept = single_task.fit_model(x, y).input_transform(x), [STATION, ANGLE, COUNT]
    assert torch.equal(seen[:, kept], x[:, kept])
    assert seen[:, DISTANCE].max() == pytest.approx(1)


def test_inducing_points_move_but_keep_their_stations():
    x, y = rows(60)
    inducing = svgp.fit_model(x, y, torch.Generator(), per_station=2).variational_strategy.inducing_points
    assert inducing[:, STATION].tolist() == [0, 0, 1, 1, 2, 2]
    assert not torch.isin(inducing[:, ANGLE], x[:, ANGLE]).any()


def test_the_chain_accepts_most_moves_so_its_gradient_is_right():
    x, y = make_rows(90, generator := torch.Generator().manual_seed(1), noise=0.5)
    noises = torch.tensor([gp.noise for gp in fully_bayesian.fit_model(x, y, generator, draws=12).models])
    assert len(noises.unique()) > 8


def made_up_passes(count, steps):
    rng = np.random.default_rng(0)
    return [beams.made_up_pass(steps, rng) for _ in range(count)]


def test_choosing_beams_beats_the_best_fixed_beam_and_full_sweeps_beat_that():
    passes = made_up_passes(5, 30)
    powers_db = passes[-1].powers_db
    fixed = powers_db.max(axis=1).mean() - powers_db.mean(axis=0).max()
    losses = beams.compare(passes, first=4)
    assert losses["neighbours"] < losses["DK-UCB"] < 0.6 * fixed


def test_the_table_of_beams_learns():
    losses = beams.one_beam_losses(beams.Table(), made_up_passes(20, 40))
    assert losses[-1].mean() < 0.3 * losses[0].mean()


def test_neighbours_see_only_earlier_passes():
    (first,) = made_up_passes(1, 100)
    mirrored = first._replace(powers_db=first.powers_db[:, ::-1])
    assert beams.neighbour_losses([first, first], 1).mean() < 1
    assert beams.neighbour_losses([first, mirrored, mirrored], 1, neighbours=3).mean() > 5


def test_scenarios_are_read_from_a_folder(tmp_path, capsys):
    passes = made_up_passes(beams.TUNING_PASSES + 1, 2)
    rows = [[number, *step] for number, drive in enumerate(passes) for step in np.hstack(drive)]
    names = ["pass", "x", "y", *(f"beam{beam}" for beam in range(beams.BEAMS))]
    pd.DataFrame(rows, columns=names).to_csv(tmp_path / "scenario1.csv.gz", index=False)
    beams.main([str(tmp_path)])
    printed = capsys.readouterr().out
    assert printed.startswith("scenario1.csv.gz")
    assert f"neighbours {beams.neighbour_losses(passes, beams.TUNING_PASSES).mean():.2f}" in printed
