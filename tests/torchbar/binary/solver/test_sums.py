import numpy as np
import pytest
import torch

from tests.simulation import chain, simulate
from torchbar.binary.evidence.survey import Survey
from torchbar.binary.phases import Fit
from torchbar.binary.solver import columns
from torchbar.binary.solver.problem import Problem
from torchbar.data.sources import as_events
from torchbar.options import Options
from torchbar.process import lagged

P = [0.6, 0.8, 1.0, 0.7]
BASES = pytest.mark.parametrize("basis", [None, 2, [[1, 0], [1, 1], [0, 1]]])


def fit_of(z, options, passes=0):
    fit = Fit(Problem(options.observe(as_events(z)), options))
    for _ in range(passes):
        fit.step()
    return fit


@BASES
@pytest.mark.parametrize("long_above", [0, 9])
def test_screening_and_surveys_equal_sums_over_the_steps(basis, long_above, monkeypatch):
    monkeypatch.setattr(columns, "LONG_ABOVE", long_above)
    monkeypatch.setattr(columns, "CELLS_AT_ONCE", 400)
    z = simulate(chain(4, lags=3), -3.0, 1500, P).double()
    z[400:450, 1] = z[700, 2] = torch.nan
    fit = fit_of(z, Options(P, lags=3, lag_basis=basis))
    (data,), design, plan = fit.solution().windows(), fit.problem.design, fit.plan()
    survey = Survey(fit.solution(), np.array([0, 100, 420, 1001]))
    plan.add(data), survey.add(data)

    u = z / torch.tensor(P)
    x = lagged(torch.where(u.isnan(), u.nanmean(0), u), 3).numpy()
    x = x @ design.expand(np.eye(design.num_features)).T
    errors = (torch.tensor(plan.trial[:, 0]).sigmoid() - u[3:]).nan_to_num().numpy()
    np.testing.assert_allclose(plan.sums.scores, errors.T @ x, atol=1e-5)
    np.testing.assert_allclose(plan.sums.variances, errors.T**2 @ (x - x.mean(0)) ** 2, atol=1e-5)
    watched, u = u[3:].isfinite().numpy(), u[3:].nan_to_num().numpy()
    terms = np.stack([watched, u, (u + errors) * watched, errors**2, u**2], axis=1)
    np.testing.assert_allclose(
        survey.tally.transpose(1, 2, 0), np.add.reduceat(terms, [0, 97, 417, 998]), atol=1e-5
    )


@BASES
def test_moments_give_what_patterns_do(basis):
    z = simulate(chain(4, lags=3), -0.5, 3000, P)
    solver = fit_of(z, Options(P, 2, 3, "l1", 0.01, lag_basis=basis), passes=2).solver
    solver.rows.residual[:] = 0
    (data,), found, expected = solver.losses.transitions(), solver.plan(), solver.plan()
    found.by_moments(data), expected.by_patterns(data)
    assert found.trial[:, 1:].any()
    rows, slots = np.nonzero(found.features >= 0)
    for plan in (found, expected):  # scores are defined outside the working set alone
        plan.sums.scores[rows, plan.features[rows, slots]] = 0
    for name in ("loss", "gradient", "hessian", "scores"):
        np.testing.assert_allclose(vars(found.sums)[name], vars(expected.sums)[name], atol=1e-7)


def test_runs_follow_the_events_and_not_the_steps():
    z = as_events(torch.eye(3))
    events = type(z)(z.cells * 10**7, 10**8, z.nodes)
    (data,) = fit_of(events, Options(0.8, lags=60, lag_basis=3)).solver.losses.transitions()
    assert len(data.size) < 20 and len(data) == 10**8 - 60


@BASES
@pytest.mark.parametrize("nu", [-0.5, -3.5])
def test_coincidences_give_what_patterns_do(basis, nu):
    z = simulate(chain(4, lags=3), nu, 3000, P) * torch.randint(1, 3, (3000, 4))
    z[:, 1] = 0  # a row that is not at work
    solver = fit_of(z, Options(P, lags=3, lag_basis=basis)).solver
    solver.rows.trial += 0.3
    solver.rows.residual[2] = 1  # nor is this one screened
    (data,), found, expected = solver.losses.transitions(), solver.plan(), solver.plan()
    found.by_coincidences(data), expected.by_patterns(data)
    for name in ("loss", "gradient", "hessian", "scores", "variances"):
        np.testing.assert_allclose(vars(found.sums)[name], vars(expected.sums)[name], atol=1e-7)


def test_a_solution_stays_as_it_was_taken():
    fit = fit_of(simulate(chain(4), -1.0, 2000, P), Options(P), passes=3)
    fitted = fit.solution()
    before = fitted.rows.theta.copy()
    assert not np.array_equal(fit.run().solution().weights, fitted.weights)
    assert np.array_equal(fitted.rows.theta, before)
    with pytest.raises(ValueError, match="read-only"):
        fitted.weights[0, 0] = 1
