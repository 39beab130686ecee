"""Each warning comes when it should and names its nodes, and placebo lags spare real edges."""

import numpy as np
import pytest
import torch

from benchmarks.common import quiet_fit
from benchmarks.worlds import P, smooth, world
from tests.simulation import chain, simulate
from torchbar import InputError, compare_networks, read_events, thin
from torchbar.binary.evidence.correlogram import Correlogram
from torchbar.binary.evidence.dependence import Dependence
from torchbar.data.sources import as_events
from torchbar.fit import fit_and_assess
from torchbar.networks.network import reported
from torchbar.options import Options


def said(network, *parts):
    return any(all(part in message for part in parts) for message in network.warnings)


def test_longer_lags():
    z = simulate(chain(2, lags=3), -2.0, 10_000, 0.8)
    assert said(quiet_fit(z, 0.8), "longer lags", "'0' -> '1'", "more lags")
    assert not quiet_fit(z, 0.8, lags=3).warnings


def test_the_same_step_and_copies():
    z = simulate(chain(4), -2.0, 10_000, 0.8)
    echo = torch.where(torch.rand(10_000) < 0.3, z[:, 3], z[:, 3].roll(5000))
    assert said(
        quiet_fit(torch.column_stack([z, echo]), 0.8),
        "same step",
        "'4' and '3'",
        "smaller bin_width",
    )
    assert said(quiet_fit(torch.column_stack([z, z[:, 1]]), 0.8), "copies", "'4' and '1'")


@pytest.mark.parametrize("thinned_apart", [False, True])
def test_a_copy_is_left_out_and_its_original_keeps_the_edge(thinned_apart):
    A = torch.zeros(5, 5)
    A[1, 0], A[3, 2] = 1.5, 1.2
    x = simulate(A, -2.5, 20_000, 1)
    z, other = thin(x, 0.7), thin(x, 0.7)
    network = quiet_fit(torch.column_stack([z, (other if thinned_apart else z)[:, 0]]), 0.7)
    assert said(network, "copies", "'5' and '0'", "so '5' got none")
    np.testing.assert_allclose(network.A[:5, :5], quiet_fit(z, 0.7).A, atol=0.01)
    assert network.A[1, 0] > 1.1 and not network.A[5].any() and not network.A[:, 5].any()


def test_nodes_that_burst_together_are_no_copies_even_if_p_is_too_low():
    random = np.random.default_rng(0)
    bursts = np.repeat(random.random(400) < 0.1, 25)[:, None]
    z = random.random((10_000, 6)) < np.where(bursts, 0.9, 0.005)
    assert not said(quiet_fit(z, 0.7), "copies")
    assert said(quiet_fit(np.c_[z, z[:, 2]], 0.7), "copies", "'6' and '2'", "so '6' got none")


@pytest.mark.parametrize("lags", [{}, {"lags": 6, "lag_basis": "auto"}])
def test_a_row_that_diverged_has_no_findings(lags, monkeypatch):
    z, options = simulate(chain(3), -2.0, 10_000, 1), Options(1.0, **lags)
    found = fit_and_assess(options.observe(as_events(z)), options)
    assert {"1", "2"} <= set(found.network().edges(0.05)["target"])
    monkeypatch.setattr(type(found.fitted.rows), "diverged", lambda _: np.arange(3) == 1)
    targets = set(found.network().edges(0.05)["target"])
    assert "2" in targets and "1" not in targets


def test_a_check_with_no_testable_pair_has_not_passed():
    shared = torch.tensor(smooth(np.random.default_rng(0), 8000, 1, 1.5)).expand(-1, 6)
    z, options = (
        simulate(torch.zeros(6, 6), -2.0, 8000, 0.8, offset=shared),
        Options(0.8, background=None),
    )
    fitted = fit_and_assess(options.observe(as_events(z)), options).fitted
    checks = fitted.add_up(Dependence(fitted))
    checks.testable[:], checks.widespread = False, False
    assert checks.inconclusive
    assert any("could not be made" in message for message in checks.warnings(checks.live & False))


def test_a_penalty_that_hides_a_clear_edge_says_so():
    network = quiet_fit(simulate(chain(2, 2.0), -2.0, 5000, 0.8), 0.8, lam=1.0)
    with pytest.warns(UserWarning, match=r"holds at zero 1 weight.*'0' -> '1'.*Lower lam"):
        assert network.edges(fdr=0.1).is_empty()
    assert said(network, f"p-value of {network.p_values[1, 0]:.0e}")


def test_silences_unless_they_are_declared():
    z = simulate(chain(3), -2.0, 10_000, 0.8)
    z[3000:6000, 1] = 0
    assert said(quiet_fit(z, 0.8), "silences for '1'", "from about 3000 to 5999", "unwatched")
    z[3000:6000, 1] = torch.nan
    assert not said(quiet_fit(z, 0.8), "silences")


@pytest.mark.parametrize("name", ["shared slow", "three", "own drift", "trials"])
def test_a_constant_baseline_fails_the_placebo_test(name):
    assert said(quiet_fit(world(name, 0)[1], P, background=None), "placebo", "background='auto'")


@pytest.mark.parametrize("shared", [0, 0.7])
def test_edges_both_ways_and_past_the_lags_do_not_cancel_themselves(shared):
    A = torch.zeros(5, 3, 5)
    A[1, :, 0] = A[0, :, 1] = A[3, :, 2] = 0.9
    A[2, 0, 4] = A[4, 0, 2] = A[4, 0, 3] = 1.1
    hidden = torch.tensor(shared * smooth(np.random.default_rng(0), 60_000, 1, 1.5)).expand(-1, 5)
    network = quiet_fit(simulate(A.flatten(1), -3.6, 60_000, 0.7, offset=hidden), 0.7)
    found, true = reported(network, 0.05) & ~np.eye(5, dtype=bool), A[:, 0].numpy() != 0
    assert found[true].all() and found[~true].sum() <= 2
    assert network.A[true].mean().item() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("cost", [1e-9, 1e9], ids=["by lagged columns", "by running totals"])
def test_coincidences_equal_a_literal_count(cost, monkeypatch):
    monkeypatch.setattr("torchbar.binary.evidence.correlogram.SCATTERED_COST", cost)
    x = simulate(chain(3), -2.0, 2000, 1.0).double()
    options = Options(1.0)
    found = fit_and_assess(options.observe(as_events(x)), options).fitted
    chances = torch.sigmoid(x[:-1] @ torch.tensor(found.A).T + torch.tensor(found.nu))
    counted = found.add_up(Correlogram(found, [(0, 1), (2, 5)]))
    earlier = sum(torch.cat([torch.zeros(lag, 3), x[:-lag]]) for lag in (2, 3, 4))
    for span, sources in enumerate((x[1:], earlier[1:])):
        np.testing.assert_allclose(counted.expected[:, span], chances.T @ sources, atol=1e-8)
        np.testing.assert_allclose(
            counted.surplus[:, span], (x[1:] - chances).T @ sources, atol=1e-8
        )


def test_networks_are_compared_by_name():
    before = quiet_fit(simulate(chain(4), -2.0, 20_000, 0.8), 0.8)
    changed = chain(4)
    changed[2, 1], changed[0, 3] = 0.5, 1.2
    z = simulate(changed, -2.0, 20_000, 0.8, seed=1).numpy()
    after = quiet_fit(read_events({str(j): z[:, j] for j in (2, 0, 3, 1)}), 0.8)
    table = compare_networks(before, after)
    assert (
        table.columns == ["source", "target", "lag", "difference", "p_value", "q_value"]
        and len(table) == 16
    )
    found = {(s, t): d for s, t, _, d, *_ in compare_networks(before, after, fdr=0.01).rows()}
    assert found == pytest.approx({("1", "2"): -1.0, ("3", "0"): 1.2}, abs=0.25)
    with pytest.raises(InputError, match="same nodes and lags"):
        compare_networks(before, quiet_fit(z, 0.8, lags=2))


@pytest.mark.slow
def test_like_networks_seldom_differ():
    fits = [quiet_fit(simulate(chain(6), -2.0, 5000, 0.7, seed), 0.7) for seed in range(40)]
    tables = [compare_networks(a, b) for a, b in zip(fits[::2], fits[1::2], strict=True)]
    assert 0.02 < np.mean([(table["p_value"] < 0.05).mean() for table in tables]) < 0.08
    assert sum(table["q_value"].min() <= 0.1 for table in tables) <= 5


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("p", [0.8, 1])
def test_a_saturated_table_leaks_no_numpy_warning(real_data, p):
    network = quiet_fit(read_events(real_data / "chickenpox" / "hungary_chickenpox.csv"), p)
    assert said(network, "saturated") and network.p_values.isfinite().all()


def test_a_bursting_culture_fails_the_placebo_test_though_its_rows_are_bounded(real_data):
    path = real_data / "culture" / "TC89_DIV15_A.nexTimestamps"
    with pytest.warns(UserWarning, match="left out"):
        events = read_events(path, bin_width=0.01, start=0, end=250, top=20)
    network = quiet_fit(events, 0.8)
    assert network.converged and said(network, "placebo")
