"""`lag_basis="auto"`, as a user meets it."""

import pickle

import numpy as np
import pytest
import torch
from polars.testing import assert_frame_equal

from benchmarks.common import quiet_fit
from benchmarks.delays import recordings
from benchmarks.worlds import on_and_off, smooth
from tests.simulation import simulate
from torchbar import InputError, compare_networks, estimate_p, load_network, sweep_p

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")

AUTO = {"lags": 12, "lag_basis": "auto"}
# Source, target, delay, width and weight: a chain, a second child, a trough and an own edge.
EDGES = [
    (0, 1, 3, 1, 2.0),
    (1, 2, 4, 2, 1.8),
    (0, 3, 9, 1, 2.0),
    (2, 4, 5, 3, -1.5),
    (4, 4, 10, 2, 1.0),
]


def world(p, edges=EDGES, steps=100_000, seed=0, **options):
    A = torch.zeros(5, 12, 5)
    for source, target, delay, width, weight in edges:
        A[target, delay - 1 : delay - 1 + width, source] = weight
    return simulate(A.flatten(1), -3.5, steps, p, seed, **options)


def found(network, fdr=0.01):
    table = network.edges(fdr).select("source", "target", "lag", "width")
    return {(int(source), int(target), *window) for source, target, *window in table.rows()}


@pytest.fixture(scope="module")
def network():
    return quiet_fit(world(0.6), 0.6, **AUTO)


def test_each_pair_gets_its_delay_and_its_true_weight_and_chains_get_none(network):
    assert found(network) == {edge[:4] for edge in EDGES} and network.converged
    assert network.timeline.background is None and not network.warnings
    for source, target, delay, width, weight in EDGES:
        (edge,) = network.edges().filter(source=str(source), target=str(target)).to_dicts()
        assert abs(edge["weight"] - weight) < 3 * edge["standard_error"] < 1
        assert edge["low"] < edge["weight"] < edge["high"]
        by_lag = np.zeros(12)
        by_lag[delay - 1 : delay - 1 + width] = edge["weight"]
        np.testing.assert_allclose(network.A[target, source::5], by_lag)


def test_a_pair_is_one_edge_and_one_test(network, tmp_path):
    from scipy.stats import false_discovery_control

    edges = network.edges()
    assert edges.columns[:5] == ["source", "target", "lag", "width", "weight"]
    assert edges.n_unique(["source", "target"]) == len(edges) and f"{len(edges)} edges" in repr(
        network
    )
    q_values = false_discovery_control(network.p_values.view(5, 12, 5).amin(1).numpy().ravel())
    pairs = edges["target"].cast(int) * 5 + edges["source"].cast(int)
    np.testing.assert_allclose(edges["q_value"], q_values[pairs])
    assert network.to_networkx(0.01)["1"]["2"][4]["width"] == 2
    network.save(tmp_path)
    for copy in (load_network(tmp_path), pickle.loads(pickle.dumps(network))):
        assert_frame_equal(copy.edges(), edges)


def test_p_values_allow_for_the_choice():
    noise = torch.rand(20_000, 30, generator=torch.Generator().manual_seed(1)) < 0.03
    network = quiet_fit(noise, 0.8, **AUTO)
    p_values = network.p_values.view(30, 12, 30).amin(1)
    assert 0.01 < (p_values < 0.05).double().mean() < 0.07 and network.edges(0.05).is_empty()


def test_a_hump_of_shared_input_is_no_edge_and_hides_no_trough():
    random = np.random.default_rng(2)
    shared = 2.0 * on_and_off(random, 150_000, 25, 150) + smooth(random, 150_000, 1, 6)[:, 0] / 2
    z = world(1, EDGES[::3], 150_000, offset=torch.tensor(shared - 1)[:, None].expand(-1, 5))
    network = quiet_fit(z, 1, **AUTO)
    assert found(network) == {edge[:4] for edge in EDGES[::3]}
    assert network.edges(0.01)["weight"].to_list() == pytest.approx([2.0, -1.5], rel=0.25)


def test_influence_that_outlasts_a_window_is_not_passed_over_in_silence():
    network = quiet_fit(world(0.8, [(0, 1, 2, 11, 0.7)], 50_000), 0.8, **AUTO)
    (message,) = network.warnings
    assert "outside any short window, for '0' -> '1'." in message and "blocks" in message


def test_networks_and_guesses_are_compared_by_pair(network):
    # One edge is gone, and one has moved but is as strong.
    changed = [(0, 1, 5, 1, 2.0), *EDGES[1:2], *EDGES[3:]]
    other = quiet_fit(world(0.6, changed, seed=1), 0.6, **AUTO)
    assert len(compare_networks(network, other)) == 25
    ((source, target, lag, width, difference, *_),) = compare_networks(network, other, 0.01).rows()
    assert (source, target, lag, width) == ("0", "3", 9, 1) and -2.3 < difference < -1.7
    with pytest.raises(InputError, match="Only one network"):
        compare_networks(network, quiet_fit(world(0.6, steps=2000), 0.6, lags=12, lag_basis=2))

    table = sweep_p(world(0.6, steps=50_000), [0.5, 0.7], 0.01, **AUTO).filter("holds")
    assert len(table) == 2 * table.n_unique(["source", "target"]) >= 8
    assert table.filter(source="1", target="2")["weight"].to_list() == pytest.approx(
        [2, 1.7], abs=0.3
    )


def with_gaps(z):
    z = z.clone()
    z[5000:7000, 0], z[::1000, 1] = torch.nan, torch.nan
    return z


@pytest.mark.parametrize(
    ("prepare", "options"),
    [
        (with_gaps, {}),
        (lambda z: list(z.view(-1, 300, 5)), {}),
        (lambda z: torch.cat([z, z[:, :1], 0 * z[:, :1]], 1), {}),  # a copy, and a silent node
        (lambda z: z, {"covariates": np.sin(np.arange(30_000) / 50)}),
        (lambda z: z, {"background": None, "radius": 30.0, "nu": -3.5}),
        (lambda z: z, {"lags": 100}),
        (lambda z: z[:, :2], {"lags": 3}),
    ],
)
def test_it_works_with_the_other_options(prepare, options):
    network = quiet_fit(prepare(world(0.8, steps=30_000)), 0.8, **AUTO | options)
    assert (0, 1, 3, 1) in found(network)
    assert {edge[:2] for edge in found(network)} <= {edge[:2] for edge in EDGES}


def test_rows_with_a_noisy_loss_keep_their_edges():
    A = torch.zeros(4, 12, 4)
    A[1, 2, 0] = A[2, 6, 1] = A[2, 1, 3] = 2.5
    network = quiet_fit(z := simulate(A.flatten(1), -1.0, 20_000, 0.4), 0.4, **AUTO)
    assert quiet_fit(z, 1, **AUTO).A.max() < 1.2  # which ignores p
    assert found(network) == {(0, 1, 3, 1), (1, 2, 7, 1), (3, 2, 2, 1)}
    assert network.edges(0.01)["weight"].to_list() == pytest.approx([2.5] * 3, rel=0.3)


def test_only_allowed_pairs_are_tested():
    network = quiet_fit(world(1, steps=30_000), 1, **AUTO, forbidden=[(0, 1)], self_edges=False)
    assert (network.p_values[1, ::5] == 1).all() and not network.A[4, 4::5].any()
    assert (1, 2, 4, 2) in found(network)


@pytest.mark.parametrize("z", [torch.zeros(50, 2), torch.ones(50, 1), torch.eye(20)[:, :1]])
@pytest.mark.parametrize("lags", [1, 12])
def test_next_to_no_data_gives_no_edge(z, lags):
    assert quiet_fit(z, 1, lags=lags, lag_basis="auto").edges().is_empty()


def test_a_fit_that_is_cut_short_says_so():
    for passes in (1, 4):
        network = quiet_fit(world(1, steps=5000), 1, **AUTO, max_passes=passes)
        assert not network.converged and "did not converge" in " ".join(network.warnings)
        assert "width" in network.edges().columns


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": 0.1}, 'lam does not apply to lag_basis="auto"'),
        ({"q": 2}, "q does not apply"),
        ({"penalty": "l1"}, "use strictness"),
        ({"lag_basis": "best"}, "lag_basis must be 'auto', a count or a matrix"),
        ({"family": "counts"}, 'lag_basis does not apply to family="counts"'),
    ],
)
def test_options_that_do_not_apply_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        quiet_fit(torch.zeros(50, 2), 1, **AUTO | options)


def test_p_is_not_estimated_and_too_few_lags_point_here():
    with pytest.raises(InputError, match="Estimate it with a number of blocks"):
        estimate_p(torch.zeros(50, 2), **AUTO)
    assert 'lag_basis="auto"' in " ".join(quiet_fit(world(1, steps=30_000), 1).warnings)


def test_the_retinal_cell_drives_its_partner_and_not_the_reverse(real_data):
    ((_, events, _),) = recordings(real_data, ["retina"])
    edges = quiet_fit(events, 1, lags=25, lag_basis="auto").edges(0.05)
    links = edges.filter(edges["source"] != edges["target"]).select("source", "target", "lag")
    assert links.rows() in ([("retina", "lgn", 3)], [("retina", "lgn", 4)])
