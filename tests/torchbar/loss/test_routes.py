"""One contract for every way to compute the estimate, in torch and in the solver's kernels."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.references import softplus_series, subset_softplus
from torchbar.loss.kernel import Kernel, Patterns
from torchbar.loss.subsets import by_subsets
from torchbar.loss.taylor import taylor_softplus
from torchbar.loss.waves import curved_part


def in_torch(route):
    def estimate(bits, theta, p, q):
        bits, p, theta = (
            torch.tensor(bits),
            torch.tensor(p),
            torch.tensor(theta, requires_grad=True),
        )
        nu, A = theta[:1], theta[None, 1:]
        value = route(bits, A, nu, p, F.linear(bits / p, A, nu), q).sum()
        return value.item(), torch.autograd.grad(value, theta)[0].numpy()

    return estimate


def in_kernel(crowded):
    def estimate(bits, theta, p, q):
        ones, (rows, columns) = np.ones(len(bits)), bits.nonzero()
        entries = (
            np.searchsorted(rows, np.arange(len(bits) + 1)),
            columns.astype(np.int32),
            1 / p[columns],
        )
        kernel = Kernel(
            Patterns(ones, 0 * ones, 0 * ones, ones[:, None].copy(), *entries, len(p)), q
        )
        kernel.crowded[:] = kernel.any_crowded = crowded
        result = kernel.estimate(theta, detail=False)
        return result.value, result.gradient

    return estimate


ROUTES = {
    "subsets": (in_torch(lambda u, A, nu, p, y, q: by_subsets(F.softplus, u, A, nu, p)), "exact"),
    "waves": (in_torch(lambda u, A, nu, p, y, q: curved_part(u, A, nu, p, False) + y / 2), "exact"),
    "cumulants": (in_torch(lambda *arguments: taylor_softplus(*arguments, False)), 6),
    "subset kernel": (in_kernel(False), "exact"),
    "wave kernel": (in_kernel(True), "exact"),
    "subset kernel, truncated": (in_kernel(False), 6),
    "wave kernel, truncated": (in_kernel(True), 6),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", range(3))
def test_value_and_gradient_equal_the_literal_sum(route, seed):
    (estimate, q), random = ROUTES[route], np.random.default_rng(seed)
    bits = np.r_[np.zeros((1, 5)), np.ones((1, 5)), random.random((4, 5)) < 0.5]
    theta, p = random.normal(size=6), np.r_[1.0, random.uniform(0.4, 1, 4)]
    series = None if q == "exact" else softplus_series(q)

    def literal(theta):
        return sum(subset_softplus(u, theta[1:], theta[0], p, series) for u in bits)

    value, gradient = estimate(bits, theta, p, q)
    slopes = [(literal(theta + h) - literal(theta - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
    assert value == pytest.approx(literal(theta), abs=1e-7)
    np.testing.assert_allclose(gradient, slopes, atol=1e-6)
