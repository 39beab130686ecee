"""The filter for counts, and the predictor that a network gives it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from tests.simulation import simulate_counts
from torchbar import (
    HawkesProcess,
    InputError,
    filter_events,
    fit_network,
    forecast_events,
    forecast_totals,
    smooth_events,
)
from torchbar.forecasting.predictors.counts import Objective

A = np.array([[0.4, 0.0], [0.8, 0.1]])
PROCESS = HawkesProcess.from_parameters(np.kron([0.6, 0.4], A), [2.0, 1.0], [0.3, 0.1])


def test_on_complete_counts_it_is_the_negative_binomial_likelihood():
    x = PROCESS.sample(50)
    means = PROCESS(torch.cat([torch.zeros(2, 2), x])).detach().numpy()
    size, result = 1 / PROCESS.dispersion.numpy(), filter_events(PROCESS, x, 1.0)
    np.testing.assert_allclose(result.predicted, means)
    wanted = stats.nbinom.logpmf(x, size, size / (size + means)).sum(1)
    np.testing.assert_allclose(result.step_log_likelihood, wanted)
    assert torch.equal(result.filtered, x) and torch.equal(smooth_events(PROCESS, x, 1.0), x)


def test_a_thinned_cell_equals_the_sum_over_its_true_count():
    process, true = HawkesProcess.from_parameters(np.zeros((1, 1)), [6.0], 0.4), np.arange(400)
    joint = stats.nbinom.pmf(true, 2.5, 2.5 / 8.5) * stats.binom.pmf(3, true, 0.3)
    result = filter_events(process, np.array([[3]]), 0.3)
    assert result.log_likelihood == pytest.approx(np.log(joint.sum()), rel=1e-6)
    assert result.filtered.item() == pytest.approx(joint @ true / joint.sum(), rel=1e-6)


def test_each_use_of_the_record_comes_nearer_the_true_counts():
    x, z = simulate_counts(A, [2.0, 1.0], 4000, 0.4, [0.6, 0.4], [0.3, 0.1])
    result = filter_events(PROCESS, z, 0.4)
    guesses = result.predicted, result.filtered, smooth_events(PROCESS, z, 0.4)
    errors = [(guess - x).square().mean() for guess in guesses]
    assert errors[0] > errors[1] > 1.02 * errors[2]
    assert all(abs(guess.mean() / x.mean() - 1) < 0.03 for guess in guesses)


def test_forecasts_follow_the_recursion_and_the_totals_hold_them():
    x = PROCESS.sample(20)
    for _ in range(3):
        x = torch.cat([x, PROCESS(torch.cat([x[-2:], x[:1]])).detach()])
    torch.testing.assert_close(forecast_events(PROCESS, x[:20], 1.0, 3), x[20:])
    mean, low, high = forecast_totals(PROCESS, x[:20], 1.0, 3).overall.tolist()
    assert mean == pytest.approx(x[20:].sum().item(), rel=0.05) and low < mean / 1.5 < high / 2


def test_a_network_predicts_a_level_that_it_never_saw(monkeypatch):
    offset = torch.zeros(2600, 2).double()
    offset[700:1300], offset[2000:] = 0.7, -1.2
    x, z = simulate_counts(A, [4.0, 2.0], 2600, 0.6, offset=offset)
    scores, minimise = [], Objective.minimise
    monkeypatch.setattr(
        Objective, "minimise", lambda *both: scores.append(both[0]) or minimise(*both)
    )
    network = fit_network(z[:2000], 0.6, family="counts")
    late = filter_events(network, z, 0.6).predicted[2200:].mean()
    plain = filter_events(replace(network, predictor=None), z, 0.6).predicted[2200:].mean()
    assert abs(late / x[2200:].mean() - 1) < 0.25 and plain > 1.5 * late

    values = np.random.default_rng(0).normal(0, 0.2, scores[0].split[-1])
    wanted = optimize.approx_fprime(values, lambda values: scores[0](values)[0], 1e-7)
    np.testing.assert_allclose(scores[0](values)[1], wanted, rtol=1e-3, atol=0.02)


def test_the_methods_for_binary_events_are_refused():
    with pytest.raises(InputError, match="Counts have one filter"):
        filter_events(PROCESS, torch.ones(5, 2), 0.5, method="exact")
