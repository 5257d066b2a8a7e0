import numpy as np
import torch

from mmkernel import read_log
from mmkernel.gp.censored import below, uncensor
from tests.district import period, table


def test_a_bound_has_the_gradient_and_curvature_of_its_likelihood():
    f = torch.linspace(-6, 9, 31, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(torch.special.log_ndtr(-f).sum(), f, create_graph=True)
    (curvature,) = torch.autograd.grad(gradient.sum(), f)
    residual, precision = below(-f.detach())
    torch.testing.assert_close(precision, -curvature)
    torch.testing.assert_close(precision * residual, gradient.detach())


def test_far_bounds_stay_finite_in_single_precision():
    residual, precision = below(torch.tensor([-1e6, -10.0, 10.0, 1e6]))
    assert (
        (residual < 0).all() and residual.isfinite().all() and ((precision >= 0) & (precision < 1.01)).all()
    )


def test_it_knows_what_was_passed_over_better_than_the_rows_alone():
    log, errors = read_log(table()), []
    for censoring in (None, 0):
        links = log.candidates(censoring)
        truth = np.array([period(t)[2] for t in range(300)])
        at = (
            links.time[links.step].astype(int),
            links.vehicle[links.step],
            np.array(links.names, int)[links.station],
        )
        errors.append(np.abs(uncensor(links)[0] - truth[at])[links.passed_over].mean())
    assert errors[0] < 0.7 * errors[1]


def test_it_tells_which_steps_explored():
    links = read_log(table(explores=0.3)).candidates()
    took_best = uncensor(links)[1]
    rates = np.array([period(t)[2] * period(t)[1] for t in range(300)]).reshape(-1, 9)
    shortfall = rates.max(axis=1) - links.rewards[~links.passed_over]
    assert took_best[shortfall < 50].mean() > 0.8 and took_best[shortfall > 300].mean() < 0.1
