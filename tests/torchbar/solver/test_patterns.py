import numpy as np
import pytest
import torch

from torchbar import UnbiasedMissingLoss
from torchbar.data.sources import as_events
from torchbar.solver import patterns
from torchbar.solver.options import Options
from torchbar.solver.problem import Problem

BASIS = np.array([[1, 0], [0.5, 0.5], [0, 1.0]])


@pytest.mark.parametrize("q", ["exact", 2, 6])
@pytest.mark.parametrize("basis", [None, BASIS])
@pytest.mark.parametrize("num_covariates", [0, 2])
@pytest.mark.parametrize(("subset_events", "code_bits"), [(9, 31), (1, 2)])
def test_tables_equal_the_autograd_loss(
    q, basis, num_covariates, subset_events, code_bits, monkeypatch
):
    monkeypatch.setattr(patterns, "MOST_SUBSET_EVENTS", subset_events)
    monkeypatch.setattr(patterns, "EXACT_CODE_BITS", code_bits)
    z, p = torch.rand(40, 2) < 0.45, [0.7, 0.9]
    covariates = torch.randint(3, (40, num_covariates)) if num_covariates else None
    problem = Problem(as_events(z), Options(p, q, 3, lag_basis=basis, covariates=covariates))
    (data,), design = problem.stream, problem.design
    theta = 0.4 * torch.randn(design.num_base + design.num_features, dtype=torch.float64)
    tie = torch.tensor(design.expand(np.eye(design.num_features)))

    base = data.base if num_covariates else np.ones((37, 1))

    def step_losses(theta):
        nu, a = torch.tensor(base) @ theta[: design.num_base], theta[design.num_base :] @ tie
        return UnbiasedMissingLoss(p, q, "none")(z, a.expand(2, 6), nu[:, None])[:, 1]

    table = patterns.table_of(data, 0, 1, np.arange(design.num_features))
    estimate = table.estimate(theta.numpy(), detail=True)
    scores = torch.autograd.functional.jacobian(step_losses, theta)
    hessian = torch.autograd.functional.hessian(lambda theta: step_losses(theta).sum(), theta)
    np.testing.assert_allclose(estimate.value, step_losses(theta).sum(), atol=1e-7)
    np.testing.assert_allclose(
        estimate.scores[table.index], scores[data.times[table.steps]], atol=1e-7
    )
    np.testing.assert_allclose(estimate.gradient, scores.sum(0), atol=1e-7)
    np.testing.assert_allclose(estimate.hessian, hessian, atol=1e-6)
    np.testing.assert_allclose(table.counts @ estimate.curvatures, hessian[0], atol=1e-6)
    if q == 2:
        np.testing.assert_allclose(data.second_moments[0] / 4, hessian, atol=1e-9)
