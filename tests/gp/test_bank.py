import functools
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

from mmkernel import MmWaveKernel
from mmkernel.gp import linalg
from mmkernel.gp.bank import Factor, FactorBank
from mmkernel.kernels import freeze
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::mmkernel.errors.IndefiniteKernelWarning")
NOISE = 0.1


def make_bank(dtype=torch.float64, block=8, device="cpu", **options):
    like = torch.empty(0, dtype=dtype, device=device)
    return FactorBank(
        freeze(MmWaveKernel(**options), like, True), NOISE, like, block_rows=block, allow_indefinite=True
    )


def inputs(bank, x, y):
    return bank.kernel.features(bank.like.new_tensor(x)), bank.like.new_tensor(y)[:, None]


def check(bank, factors, data, tolerance, **options):
    queries = reference.contexts(len(factors), 1, seed=99)
    moments = bank.solve(factors, bank.kernel.features(bank.like.new_tensor(queries))).moments
    for (x, y), query, found, logdet in zip(data, queries, moments, bank.logdets(factors), strict=True):
        mean, covariance = reference.posterior(x, y, query[None], NOISE, **options)
        np.testing.assert_allclose(found, [mean[0], covariance[0, 0]], atol=tolerance)
        expected = np.linalg.slogdet(np.eye(len(x)) + reference.gram(x, x, **options) / NOISE)[1]
        assert logdet.item() == pytest.approx(expected, rel=tolerance, abs=tolerance)


@given(
    st.lists(
        st.tuples(st.sampled_from(["extend", "append", "clear"]), st.integers(0, 2), st.integers(1, 20))
    ),
    st.sampled_from(reference.FORMS),
)
def test_any_sequence_of_changes_matches_a_dense_solve(steps, options):
    options = options | {"distance_scale": 400.0, "doppler_scale": 1e5, "count_scale": 64.0}
    bank, factors = make_bank(**options), [Factor() for _ in range(3)]
    x = [reference.contexts(400, 1, seed) for seed in range(3)]
    y = [reference.rewards(rows) for rows in x]
    for action, i, count in steps[:20]:
        if action == "extend":
            rows = slice(factors[i].size, factors[i].size + count)
            bank.extend(factors[i], *inputs(bank, x[i][rows], y[i][rows]))
        elif action == "append":
            rows = [(x[j][f.size], y[j][f.size]) for j, f in enumerate(factors)]
            features, targets = inputs(bank, *map(np.array, zip(*rows, strict=True)))
            bank.append(factors, features, targets, bank.solve(factors, features))
        else:
            bank.truncate(factors[i])
    check(bank, factors, [(x[j][: f.size], y[j][: f.size]) for j, f in enumerate(factors)], 1e-7, **options)


@pytest.mark.parametrize("together", [False, True], ids=["as on a CPU", "as on a GPU"])
@given(st.lists(st.lists(st.integers(1, 20), min_size=3, max_size=3), min_size=1, max_size=3))
def test_factors_that_are_extended_in_one_call_match_a_dense_solve(together, rounds):
    options = {"distance_scale": 400.0, "doppler_scale": 1e5, "count_scale": 64.0}
    bank, factors = make_bank(**options), [Factor() for _ in range(3)]
    x = [reference.contexts(70, 1, seed) for seed in range(3)]
    y = [reference.rewards(rows) for rows in x]
    with (
        mock.patch.object(FactorBank, "_extends_together", together),
        mock.patch("mmkernel.gp.bank._GPU_TILE", 256),
    ):
        for added in rounds:
            ends = [factor.size + count for factor, count in zip(factors, added, strict=True)]
            for factor in factors:
                bank.rewind(factor)
            new = [(x[j][f.size : ends[j]], y[j][f.size : ends[j]]) for j, f in enumerate(factors)]
            counts = np.array([len(rows) for rows, _ in new])
            bank.extend_all(factors, counts, *inputs(bank, *map(np.concatenate, zip(*new, strict=True))))
            assert [factor.size for factor in factors] == ends
    rows = [(x[j][f.size], y[j][f.size]) for j, f in enumerate(factors)]
    features, targets = inputs(bank, *map(np.array, zip(*rows, strict=True)))
    bank.append(factors, features, targets, bank.solve(factors, features))
    check(bank, factors, [(x[j][: f.size], y[j][: f.size]) for j, f in enumerate(factors)], 1e-7, **options)


def gone(a, b):
    raise AttributeError("torch has dropped its private call")


@pytest.mark.parametrize("onednn", [linalg._onednn_product, gone, lambda a, b: 2 * a @ b])
def test_float32_blocks_match_a_dense_solve_whatever_becomes_of_onednn(onednn, monkeypatch):
    monkeypatch.setattr(linalg, "_onednn_product", onednn)
    monkeypatch.setattr(linalg, "_onednn_works", functools.cache(linalg._onednn_works.__wrapped__))
    bank, factor, x = make_bank(torch.float32, block=128), Factor(), reference.contexts(700, 1)
    y = reference.rewards(x)
    for rows in np.split(np.arange(700), [20, 23, 300, 340]):
        bank.extend(factor, *inputs(bank, x[rows], y[rows]))
    check(bank, [factor] * 5, [(x, y)] * 5, 1e-4)
    bank.truncate(factor)
    assert bank.nbytes == 0
