"""Counts that one shape of delays, or the negative binomial, does not describe."""

import numpy as np
import pytest
from scipy import optimize

from tests.simulation import simulate_counts
from torchbar import fit_network, load_network
from torchbar.counts.phases import CountFit
from torchbar.counts.problem import CountProblem
from torchbar.counts.residuals import Residuals
from torchbar.data.sources import as_events
from torchbar.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
RING = 0.3 * np.roll(np.eye(8), 1, 0)


def alarms(*links, rates=(0.003, 0.0002, 0.001, 0.0002)):
    """Each link is (source, target, weight, least lag, largest lag)."""
    random = np.random.default_rng(0)
    z = random.poisson(rates, (100_000, len(rates)))
    for source, target, weight, near, far in links:
        parents = np.flatnonzero(z[:-1000, source])
        parents = parents[random.random(len(parents)) < weight]
        np.add.at(z[:, target], parents + random.integers(near, far + 1, len(parents)), 1)
    return z


def only_warning(z, p=1.0, **options):
    network = fit_network(z, p, family="counts", **options)
    (warning,) = network.warnings
    return network, warning


@pytest.mark.parametrize("lags", [None, 20])
def test_a_pair_with_another_delay_is_named_and_reports_it(lags, tmp_path):
    network, warning = only_warning(alarms((0, 1, 0.6, 1, 4), (2, 3, 0.6, 118, 122)), lags=lags)
    assert "'2' -> '3' at lag 12" in warning and "delays={mean: 12" in warning
    network.save(tmp_path)
    found = {row[:2]: row[2] for row in load_network(tmp_path).edges(0.01).rows()}
    assert found.pop(("0", "1")) <= 4 and len(found) == (lags is None)
    assert all(118 <= lag <= 122 for lag in found.values())


def test_shared_delays_and_chains_name_no_pair():
    z = alarms((0, 1, 0.6, 5, 20), (1, 2, 0.8, 5, 20), (2, 3, 0.8, 5, 20))
    assert not fit_network(z, 1, family="counts").warnings


def test_the_likelihood_ratio_of_a_rare_link():
    z = alarms((0, 1, 0.03, 1, 1), rates=(0.003, 0.0002))
    options = Options(1.0, family="counts", delays=[1], background=None)
    fit = CountFit(CountProblem(options.observe(as_events(z)), options)).run()
    before, y, nu = z[:-1, 0], z[1:, 1], fit.model.nu[1]

    def loss(weight):
        return (nu + weight * before - y * np.log(nu + weight * before)).sum()

    best = optimize.minimize_scalar(loss, bounds=(0, 1))
    wald = best.x**2 * (y * before**2 / (nu + best.x * before) ** 2).sum()
    factor = Residuals.of(fit.sums).likelihood_factors[1, 0]
    assert factor == pytest.approx((2 * (loss(0) - best.fun) / wald) ** 0.5, rel=0.1)
    assert (
        fit_network(z, 1, family="counts", delays=[1]).p_values[1, 0] < 1e-6
    )  # Wald's is above 1e-3


def test_a_stray_count_is_named():
    z = np.random.default_rng(0).poisson(10, (400, 6))
    z[200, 2] = 99_999
    assert "99,999 for '2' at 200" in only_warning(z)[1]


def test_a_constant_column_is_named_and_left_out():
    z = simulate_counts(RING, [7.0] * 8, 450, 0.5)[1].numpy()
    network, warning = only_warning(np.c_[z, np.full(len(z), 52_000)], 0.5)
    plain = fit_network(z, 0.5, family="counts")
    assert "count of '8' is the same" in warning and not network.A[8].any()
    np.testing.assert_allclose(network.A[:8, :8], plain.A, atol=0.03)
    np.testing.assert_allclose(*(x.shares()["share"][-3:] for x in (network, plain)), atol=0.03)


def test_copies_are_named():
    z = simulate_counts(RING, [7.0] * 8, 450, 1.0)[1].numpy()
    assert "copies of each other, or nearly: '0' and '8'." in only_warning(np.c_[z, z[:, 0]])[1]


def test_erratic_counts_get_a_warning():
    z = simulate_counts(RING, [7.0] * 8, 450, 1.0, dispersion=10.0)[1]
    assert any("erratic" in each for each in fit_network(z, 1, family="counts").warnings)
