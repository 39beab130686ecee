import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from tests.references import proximal_gradient
from tests.simulation import chain, simulate
from torchbar import TorchbarWarning, UnbiasedMissingLoss, fit_network
from torchbar.binary.solver import columns, stream
from torchbar.simulate import random_process


@pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
@pytest.mark.parametrize("q", [2, 4, "exact"])
@pytest.mark.parametrize(("lags", "radius"), [(1, 5.0), (2, 0.7)])
def test_equals_proximal_gradient_on_the_autograd_loss(q, lags, radius):
    p = [0.6, 0.8, 1.0]
    z = simulate(chain(3, 1.0, lags), -0.5, 600, p)
    network = fit_network(z, p, q, lags, "l1", 0.01, radius)
    A, nu = proximal_gradient(UnbiasedMissingLoss(p, q), z, lags, 0.01, radius)
    np.testing.assert_allclose(network.A, A, atol=1e-4)
    np.testing.assert_allclose(network.nu, nu, atol=1e-4)
    assert torch.equal(network.A == 0, A == 0)
    assert network.A.abs().sum(1).max() <= radius + 1e-12


def test_complete_data_without_a_penalty_is_logistic_regression():
    x, stimulus = simulate(chain(4), -1.0, 2000, 1.0), 1e3 + torch.randn(2000, 1).double()
    network = fit_network(x, 1.0, penalty="l1", lam=0, covariates=stimulus)
    inputs = torch.cat([x[:-1], stimulus[1:] - 1e3], dim=1)
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10).fit(inputs, x[1:, 2])
    found = torch.cat([network.A[2], network.covariate_weights[2]])
    np.testing.assert_allclose(found, peer.coef_[0], atol=1e-5)
    np.testing.assert_allclose(network.nu[2] + 1e3 * found[-1], peer.intercept_, atol=1e-5)


@pytest.mark.parametrize("lag_basis", [None, [[1, 0], [1, 1], [0, 1]]])
def test_windows_and_storage_do_not_change_the_answer(lag_basis, monkeypatch):
    z = simulate(chain(4, lags=3), -1.5, 4000, 0.7)
    whole = fit_network(z, 0.7, lags=3, lag_basis=lag_basis)
    errors = whole.standard_errors
    monkeypatch.setattr(stream, "window_length", lambda *_: 450)
    monkeypatch.setattr(stream, "MOST_KEPT_ENTRIES", 0)
    monkeypatch.setattr(columns, "DENSE_ABOVE", 2)
    pieces = fit_network(z, 0.7, lags=3, lag_basis=lag_basis)
    assert whole.A.any()
    np.testing.assert_allclose(pieces.A, whole.A, atol=1e-8)
    np.testing.assert_allclose(pieces.standard_errors, errors, rtol=0.02)


def test_rare_events_are_recovered_by_the_default_loss():
    truth = random_process(10, weights=(2, 2), nu=-4).A.detach()
    network = fit_network(simulate(truth, -4.0, 400_000, 0.6), 0.6)
    assert network.A[truth != 0].mean().item() == pytest.approx(2, abs=0.1)
    assert network.nu.mean().item() == pytest.approx(-4, abs=0.1)


@pytest.mark.parametrize(("nu", "p", "reason"), [(-4.0, 0.8, "rare events"), (0.0, 0.3, "1/pi")])
def test_a_series_out_of_its_range_points_to_the_exact_loss(nu, p, reason):
    with pytest.warns(TorchbarWarning, match=f"{reason}.*q='exact'"):
        fit_network(simulate(chain(3, 0.5), nu, 5000, p), p, q=2)


def test_running_out_of_passes_is_not_silent():
    with pytest.warns(TorchbarWarning, match="did not converge"):
        network = fit_network(simulate(chain(3), -1.0, 3000, 0.8), 0.8, max_passes=3)
    assert not network.converged


def test_a_known_nu_is_not_fitted():
    network = fit_network(simulate(chain(3), -1.0, 20_000, 0.8), 0.8, nu=-1.0)
    assert network.nu.tolist() == [-1] * 3
    np.testing.assert_allclose(network.A, chain(3), atol=0.12)
