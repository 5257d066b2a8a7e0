"""What the recipes print: a fit's hold-out scores beside a random forest's."""

from pathlib import Path

import numpy as np
from sklearn.ensemble import RandomForestRegressor

from mmkernel.fitting import FitResult
from mmkernel.logs import Log

PARAMS_FOLDER = Path(__file__).parent / "params"


def forest_rmse(log: Log, train: np.ndarray, test: np.ndarray, leaf_rows: int) -> float:
    """One forest per station, on the kernel's columns and on the position that they imply."""
    station, angle, distance = log.contexts[:, :3].T
    features = np.column_stack([log.contexts[:, 1:], distance * np.cos(angle), distance * np.sin(angle)])
    predicted = np.full(len(station), log.rewards[train].mean())
    for id_ in np.intersect1d(station[train], station[test]):
        known, asked = train[station[train] == id_], test[station[test] == id_]
        forest = RandomForestRegressor(min_samples_leaf=leaf_rows, random_state=0)
        predicted[asked] = forest.fit(features[known], log.rewards[known]).predict(features[asked])
    return float(np.sqrt(np.mean((predicted - log.rewards)[test] ** 2)))


def print_scores(name: str, log: Log, result: FitResult, seconds: float) -> None:
    """Print the hold-out table of one fit."""
    sizes = f"{len(log.rewards):,} rows, {len(log.station_names)} stations"
    print(f"\n{name}: {log.reward_name}, {sizes}, angle {result.params.angle}, {seconds:.0f} s of CPU")
    if result.holdout is not None:
        print(f"  {'model':<22}{'RMSE':>10}{'log loss':>10}{'coverage':>10}")
        for model, score in result.holdout.scores.items():
            print(f"  {model:<22}{score.rmse:>#10.4g}{score.log_loss:>10.3f}{score.coverage:>10.1%}")
        for leaf_rows in (1, 5):  # scikit-learn's default, and the usual setting for noisy data
            rmse = forest_rmse(log, result.holdout.train_rows, result.holdout.rows, leaf_rows)
            print(f"  {f'forest, leaves of {leaf_rows}':<22}{rmse:>#10.4g}")
    for notice in result.notices:
        print(f"  Note: {notice}")
