"""The likelihood of the recorded events, for the rows whose unbiased loss would run away."""

import itertools

import numpy as np
import pytest
import torch

from benchmarks.common import dense_case, error, quiet_fit, seeded
from benchmarks.recording import strong_case
from tests.simulation import chain, simulate
from torchbar import filter_events, read_events, thin
from torchbar.binary.assessment import sketch
from torchbar.binary.phases import Fit
from torchbar.binary.solver.problem import Problem
from torchbar.data.sources import as_events
from torchbar.loss.recorded import chances_of, recorded_loss
from torchbar.options import Options


def test_summing_out_missed_inputs_is_exact_for_one_and_close_for_more():
    a, logit = np.array([6.0, -0.8, 0.7]), np.array([-2.0])
    for counts, slack in (([0.3, 1, 2], 1e-7), ([1, 0.2, 0.3], 1e-3), ([0.1, 0.2, 0.3], 1e-2)):
        whole, coin = np.divmod(counts, 1)
        tosses = np.array(list(itertools.product([0, 1], repeat=3)))
        expected = np.where(tosses, coin, 1 - coin).prod(1) @ (
            1 / (1 + np.exp(-logit - (whole + tosses) @ a))
        )
        found = chances_of(logit, np.float32(counts)[:, None].copy(), np.arange(3), a)
        assert found[0] == pytest.approx(expected, abs=slack)


def test_the_gradient_is_that_of_the_value():
    random, runs = np.random.default_rng(0), 700
    counts, base = (
        random.uniform(0, 1.5, (3, runs)).astype(np.float32),
        random.normal(size=(runs, 2)),
    )
    record = (
        random.random(runs) < 0.3,
        random.uniform(0.4, 1, runs),
        1.0 * random.integers(0, 4, runs),
    )

    def loss(theta):
        model = base @ theta[:2], counts, np.array([2, 0]), theta[2:].copy()
        return recorded_loss(*model, base, np.arange(runs, dtype=np.uint32), *record, 2.0, True)

    theta = random.normal(size=4)
    value, gradient, _, _, s, _, scores, _ = loss(theta)
    recorded, p, steps = record
    assert value == pytest.approx(-2 * steps @ np.log(np.where(recorded, p * s, 1 - p * s)))
    slopes = [(loss(theta + h)[0] - loss(theta - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose([gradient, steps @ scores], [slopes, slopes], atol=1e-5)


def test_a_bounded_row_expects_what_the_exact_filter_does():
    z, options = simulate(chain(3, 6.0), -2.0, 3000, 0.6), Options(0.6, background=None)
    fitted = Fit(Problem(options.observe(as_events(z)), options)).run().solution()
    (data,) = fitted.windows()
    ((terms,),) = fitted.each_row(data, [2], lambda terms: terms)
    chances = terms.estimate.means[data.run_at(np.arange(3, 3000))]
    exact = filter_events(sketch(fitted), z, 0.6, method="exact").predicted[3:, 2]
    assert fitted.bounded[2] and abs(chances - exact.numpy()).mean() < 0.01


def test_strong_networks_and_a_p_that_is_too_low():
    shares = [
        error(quiet_fit(z, 0.6), A) / A.square().sum()
        for A, z in (strong_case(s, 0.6) for s in range(3))
    ]
    assert np.mean(shares) < 0.12
    A, x = dense_case(2000, seeded(45))
    assert error(quiet_fit(thin(x, 0.7), 0.55), A) < A.square().sum()


def test_a_contradicted_p_is_named_with_the_least_that_fits():
    z = simulate([[4.4, 0], [0, 0]], -2.2, 6000, 1.0)  # the first follows itself nine times in ten
    network = quiet_fit(z, 0.8)
    message = next(each for each in network.warnings if "contradict p=0.8" in each)
    assert "'0'" in message and "'1'" not in message and "radius" not in " ".join(network.warnings)
    assert float(message.split("fits is about ")[1][:4]) == pytest.approx(0.89, abs=0.02)
    assert network.converged and 3 < network.A[0, 0] < 10


def agree(network, level=0.95):
    low, high = network.intervals(level)
    return torch.equal((low > 0) | (high < 0), network.p_values < 1 - level)


@pytest.mark.slow
def test_intervals_agree_with_p_values_and_may_be_one_sided():
    fits = [quiet_fit(simulate(chain(2, 6.0), -2.0, 5000, 0.6, seed), 0.6) for seed in range(20)]
    low, high = np.array([[side[1, 0] for side in fit.intervals()] for fit in fits]).T
    assert all(agree(fit, level) for fit in fits for level in (0.5, 0.95, 0.9999))
    assert ((low <= 6) & (high >= 6)).sum() >= 18 and low.min() > 2 and np.isinf(high).any()


def test_ebola_has_no_runaway_weight(real_data):
    events = read_events(
        real_data / "ebola" / "cases.csv", "Date of symptom onset", "District", "1d"
    )
    network = quiet_fit(events, 0.8)
    assert network.converged and network.A.abs().max() < 6 and agree(network)


@pytest.mark.parametrize("nu", [-30.0, 30.0])
def test_the_gradient_is_flat_where_the_logit_is_capped(nu):
    counts, ones = np.float32([[1.3, 1.0]]), np.ones(2)

    def loss(theta):
        model = theta[0] * ones, counts, np.array([0]), theta[1:].copy()
        record = np.array([True, False]), ones, ones
        return recorded_loss(*model, ones[:, None], np.zeros(2, np.uint32), *record, 1.0, False)

    theta = np.array([nu, 0.5])
    slopes = [(loss(theta + h)[0] - loss(theta - h)[0]) / 2e-2 for h in 1e-2 * np.eye(2)]
    np.testing.assert_allclose(loss(theta)[1], slopes, atol=2e-3)
