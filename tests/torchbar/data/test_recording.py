"""Counts, a p that changes, and gaps."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.common import quiet_fit
from tests.references import enumerate_posterior
from tests.simulation import chain, simulate
from torchbar import BARProcess, InputError, filter_events, load_network, read_events, thin
from torchbar.data.recording import as_recording
from torchbar.data.sources import as_events
from torchbar.families.binary import exact_counts, occupancy


@pytest.mark.parametrize("p", [0.2, 0.35, 0.45, 0.5, 0.6, 1.0])
def test_occupancy_is_unbiased_as_far_as_it_says_and_bounded_beyond(p):
    for events in range(1, 13):
        kept = np.arange(1, events + 1)
        values = occupancy(kept, np.full(events, p))
        if events <= exact_counts(np.array(p)):
            assert stats.binom.pmf(kept, events, p) @ values == pytest.approx(1, abs=1e-12)
        assert abs(values).max() <= 9


def test_counts_give_true_weights_and_rates(tmp_path):
    x = simulate(chain(4), -2.0, 60_000, 1.0)
    events = read_events(x.numpy() * np.random.default_rng(0).integers(1, 6, x.shape))
    z = events.thin(0.6)
    assert z.to_dense(counts=True).sum() / events.to_dense(counts=True).sum() == pytest.approx(
        0.6, abs=0.01
    )
    quiet_fit(z, 0.6).save(tmp_path)
    network = load_network(tmp_path)
    assert (
        network.A[chain(4) != 0].mean().item() == pytest.approx(1.5, rel=0.03)
        and not network.warnings
    )
    assert filter_events(network, z, 0.6).filtered.mean() == pytest.approx(
        x.mean().item(), rel=0.02
    )

    together = events.thin(0.6, missing="cells")
    assert len(together.cells) / len(events.cells) == pytest.approx(0.6, abs=0.01)
    weights = quiet_fit(together, 0.6, missing="cells").A[chain(4) != 0]
    assert weights.mean().item() == pytest.approx(1.5, rel=0.05)
    assert any("below 1/2" in message for message in quiet_fit(events.thin(0.3), 0.3).warnings)


def test_p_may_change_at_every_step():
    p = torch.where(torch.arange(60_000)[:, None] % 7 < 2, 0.35, 0.9) - 0.1 * torch.rand(60_000, 3)
    p[1000:3000, 1] = 0
    network = quiet_fit(thin(simulate(chain(3), -1.5, 60_000, 1.0), p), p)
    np.testing.assert_allclose(network.A, chain(3), atol=0.1)
    np.testing.assert_allclose(network.baseline(), -1.5, atol=0.06)
    assert (
        network.p[0].item() == pytest.approx(p[:, 0].mean().item()) and len(network.warnings) == 1
    )


def test_the_filter_takes_it_too():
    A, nu, p = torch.randn(2, 2).double(), torch.randn(2).double(), torch.rand(5, 2).double()
    z = (torch.rand(5, 2) < 0.4).double()
    p[2, 0] = z[2, 0] = 0
    posterior, expected = enumerate_posterior(
        A.numpy(), nu.expand(5, 2).numpy(), z.numpy(), p.numpy()
    )
    result = filter_events(BARProcess.from_parameters(A, nu), z, p)
    assert result.log_likelihood.item() == pytest.approx(expected)
    np.testing.assert_allclose(result.filtered[-1], posterior[-1])


@pytest.fixture
def week():
    return read_events({"day": ["2024-01-04", "2024-01-10"], "who": ["a", "b"]}, "day", "who", "1d")


def test_rules_and_files(week, tmp_path):
    rules = [
        {"p": 0.8},
        {"p": 0.4, "weekdays": ["Saturday", "sun"]},
        {"p": {"b": 0.9}, "nodes": ["b"], "start": "2024-01-07", "end": "2024-01-10"},
        {"p": 0, "nodes": ["a"], "start": "2024-01-10"},
    ]
    expected = np.array([[0.8, 0.8, 0.4, 0.4, 0.8, 0.8, 0], [0.8, 0.8, 0.4, 0.9, 0.9, 0.9, 0.8]]).T
    np.savetxt(tmp_path / "p.csv", expected[:, ::-1], "%g", ",", header="b,a", comments="")
    for given in (rules, str(tmp_path / "p.csv"), expected):
        recording = as_recording(given, week)
        np.testing.assert_allclose(recording.p[recording.period_of(np.arange(7))], expected)
        np.testing.assert_allclose(
            recording[3:5].p[recording[3:5].period_of([0, 1])], expected[3:5]
        )


@pytest.mark.parametrize(
    ("p", "message"),
    [
        ([{"p": 0.5, "weekdays": "Monday"}], "No rule of p covers node 'a' at 2024-01-04"),
        ([{"p": 0.5, "from": "2024-01-01"}], "Rule 1 of p takes"),
        ([{"p": 0.5, "nodes": ["c"]}], "names 'c'"),
        ([{"p": 0.5}, {"p": 0.5, "start": "soon"}], "Rule 2 of p: start must be a date"),
        (np.ones((6, 2)), "7 steps"),
        (np.full((7, 1), 80.0), "is 80 at step 0"),
    ],
)
def test_a_bad_p_is_named(week, p, message):
    with pytest.raises(InputError, match=message):
        as_recording(p, week)


def test_scattered_gaps_cost_little_and_are_left_out_exactly():
    z = simulate(chain(30), -2.5, 20_000, 0.7).double()
    holed = z.masked_fill(torch.rand(z.shape) < 0.05, math.nan)
    networks = [quiet_fit(each, 0.7) for each in (z, holed)]
    whole, partial = ((each.A - chain(30)).square().sum() for each in networks)
    assert partial < 1.5 * whole

    pair = holed[:, :2]
    steps = [
        pair[t : t + 2].nan_to_num()
        for t in range(len(pair) - 1)
        if (pair[t, 0] + pair[t + 1, 1]).isfinite()
    ]
    fits = [quiet_fit(each, 0.7, allowed=[(0, 1)], background=None) for each in (pair, steps)]
    assert fits[0].A[1, 0].item() == pytest.approx(fits[1].A[1, 0].item(), abs=1e-4)


def test_disjoint_lifetimes():
    A = torch.zeros(3, 3)
    A[2, :2] = 1.5
    z = simulate(A, -2.5, 40_000, 0.8)
    z[:20_000, 0] = z[19_990:, 1] = math.nan
    network = quiet_fit(as_events(z), 0.8)
    np.testing.assert_allclose(network.A, A, atol=0.25)
    assert network.p_values[0, 1] == network.p_values[1, 0] == 1
    assert "2 edges are not tested" in network.warnings[0]
