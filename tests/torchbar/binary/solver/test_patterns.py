import numpy as np
import pytest
import torch

from torchbar import UnbiasedMissingLoss
from torchbar.binary.solver.patterns import PatternTable
from torchbar.binary.solver.problem import Problem
from torchbar.data.sources import as_events
from torchbar.loss import kernel
from torchbar.options import Options

BASES = [None, np.array([[1, 0], [0.5, 0.5], [0, 1.0]]), np.array([[1, 0], [0, 1], [0, 1.0]])]


@pytest.mark.parametrize("q", ["exact", 2, 6])
@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize(("num_covariates", "counted"), [(0, False), (0, True), (2, True)])
@pytest.mark.parametrize("subset_events", [9, 1])
def test_tables_equal_the_autograd_loss(
    q, basis, num_covariates, counted, subset_events, monkeypatch
):
    monkeypatch.setattr(kernel, "MOST_SUBSET_EVENTS", subset_events)
    z, p = (torch.rand(60, 2) < 0.4).long(), torch.tensor([0.7, 0.9]).double().expand(60, 2)
    z[20:35] = 0
    if counted:
        z, p = z * torch.randint(1, 4, z.shape), p - 0.25 * (torch.arange(60) % 20 > 12)[:, None]
    covariates = torch.randint(3, (60, num_covariates)) if num_covariates else None
    options = Options(p, q, 3, lag_basis=basis, covariates=covariates)
    problem = Problem(options.observe(as_events(z)), options)
    (data,), design = problem.stream.over(np.array([0, 9, 27])), problem.design
    theta = 0.4 * torch.randn(design.num_base + design.num_features, dtype=torch.float64)
    tie = torch.tensor(design.expand(np.eye(design.num_features)))
    runs, offsets = data.run_at(np.arange(3, 60)), np.array([0.5, -1, 0.25])[data.cell]
    base, offset = (torch.tensor(each[data.context[runs]]) for each in (data.base, offsets))

    def step_losses(theta):
        nu, a = offset + base @ theta[: design.num_base], theta[design.num_base :] @ tie
        return UnbiasedMissingLoss(1, q, "none")(z, a.expand(2, 6), nu[:, None], p=p)[:, 1]

    table = PatternTable(data, 1, np.arange(design.num_features), offsets)
    estimate = table.estimate(theta.numpy(), detail=True)
    scores = torch.autograd.functional.jacobian(step_losses, theta)
    hessian = torch.autograd.functional.hessian(lambda theta: step_losses(theta).sum(), theta)
    patterns = table.listing.by_run(data.context)[runs]
    np.testing.assert_allclose(estimate.value, step_losses(theta).sum(), atol=1e-7)
    np.testing.assert_allclose(estimate.scores[patterns], scores, atol=1e-7)
    np.testing.assert_allclose(estimate.gradient, scores.sum(0), atol=1e-7)
    np.testing.assert_allclose(estimate.hessian, hessian, atol=1e-6)
    np.testing.assert_allclose(table.counts @ estimate.curvatures, hessian[0], atol=1e-6)
    if q == 2:
        np.testing.assert_allclose(data.second_moments[0] / 4, hessian, atol=1e-9)
