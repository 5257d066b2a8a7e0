import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

from mmkernel import fit
from mmkernel.context import COLUMNS
from mmkernel.fitting import FitSettings, Regressor
from tests.fitting.draws import random_contexts

X = random_contexts([30, 30], np.random.default_rng(0))
Y = 60 * np.sin(X[:, 2] / 25) + np.random.default_rng(1).normal(0, 5, 60)


def test_it_predicts_as_the_fit_does_and_leaves_the_kernel_alone():
    kernel = ScaleKernel(RBFKernel(active_dims=[2]))
    regressor = clone(Regressor(kernel, refine=False)).fit(X, Y)
    assert regressor.kernel.base_kernel.raw_lengthscale == 0 != regressor.kernel_.base_kernel.raw_lengthscale
    expected = fit(X, Y, kernel=kernel, refine=False, holdout=0).predict(X[:5])
    np.testing.assert_array_equal(regressor.predict(X[:5], return_std=True), expected)
    np.testing.assert_array_equal(regressor.predict(torch.tensor(X[:5])), expected[0])


def test_it_works_in_a_pipeline_a_cross_validation_and_a_search():
    in_km = X * [1, 1, 1e-3, 1, 1]
    pipeline = make_pipeline(
        FunctionTransformer(lambda x: x * [1, 1, 1e3, 1, 1]), Regressor(refine=False, angle=None)
    )
    assert cross_val_score(pipeline, in_km, Y, cv=2).min() > 0.7
    kernels = [RBFKernel(active_dims=[column]) for column in (3, 2)]
    search = GridSearchCV(Regressor(refine=False), {"kernel": kernels}, cv=2).fit(X, Y)
    assert search.best_index_ == 1


def test_a_tables_columns_keep_their_names_and_types():
    phone = pd.Categorical(np.arange(60) % 3)
    table, rewards = pd.DataFrame(X, columns=COLUMNS).iloc[:, ::-1].assign(phone=phone), Y + 50 * (phone == 1)
    regressor = Regressor(covariates=["phone"], refine=False, angle=None).fit(
        table, rewards, groups=np.arange(60) % 4
    )
    assert regressor.score(table, rewards) > 0.95 and regressor.result_.holdout_by == "group"
    assert regressor.result_.params.blend.covariates[0].categories == ("0", "1", "2")


class OnAnyColumns(Regressor):
    """The checks make up their columns. This lays those of any width out as contexts of one station."""

    def _checked(self, X, least_rows, least_columns):
        x = super()._checked(np.asarray(X) if hasattr(X, "columns") else X, least_rows, 1)
        return np.column_stack([0 * x[:, 0], 0 * x[:, 0], 100 + x[:, 0].clip(-9), x.sum(axis=1), 0 * x[:, 0]])


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks_pass_where_the_columns_are_contexts():
    regressor = OnAnyColumns(refine=False, settings=FitSettings(max_epochs=1))
    failed = {
        one["check_name"] for one in check_estimator(regressor, on_fail=None) if one["status"] == "failed"
    }
    assert failed <= {"check_regressors_train"}  # which needs all of its ten columns
