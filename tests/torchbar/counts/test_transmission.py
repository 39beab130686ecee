"""Transmission that moves, and delays that are known."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

from tests.simulation import simulate_counts
from torchbar import InputError, fit_network, forecast_totals, load_network, read_events
from torchbar.data.delays import as_delays
from torchbar.networks.reproduction import by_node
from torchbar.plots import plot_reproduction

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
DELAYS, DAYS = np.array([0.1, 0.3, 0.3, 0.2, 0.1]), 200
WAVES = 0.98 * np.exp(0.25 * np.sin(np.arange(DAYS) / 12))
FIRST = np.datetime64("2024-01-01")


def epidemic(R=WAVES, nodes=4, level=200, seed=0):
    """A renewal process for each node. `R` is by step, or by step and node."""
    random, x = np.random.default_rng(seed), [np.full(nodes, level)] * len(DELAYS)
    for each in R:
        x.append(random.poisson(0.002 * level + each * (DELAYS[::-1] @ x[-len(DELAYS) :])))
    return np.array(x[len(DELAYS) :])


def dated(z):
    table = pl.DataFrame(z, [*"abcdefgh"][: z.shape[1]]).with_columns(day=FIRST + np.arange(len(z)))
    return read_events(table, "day")


def course(network, node="all nodes"):
    table = network.reproduction_over_time().filter(node=node)
    return table["estimate", "low", "high"].to_numpy().T


def assert_follows(network, truth, node="all nodes", error=0.03):
    (estimate, low, high), truth = course(network, node)[:, 10:], truth[10:]
    assert abs(estimate - truth).mean() < error and np.median(high - low) < 12 * error
    assert ((low <= truth) & (truth <= high)).mean() > 0.85
    assert (low <= estimate).all() and (estimate <= high).all()


@pytest.fixture(scope="module")
def network():
    return fit_network(dated(epidemic()), 1, family="counts", delays=DELAYS)


def test_waves_are_followed_and_give_no_links(network):
    assert_follows(network, WAVES)
    assert network.is_epidemic() and not network.warnings
    assert network.edges(0.1).filter(pl.col("source") != pl.col("target")).is_empty()
    np.testing.assert_allclose(network.delays, DELAYS)
    table = network.reproduction_over_time()
    assert table.columns == ["time", "node", "estimate", "low", "high"]
    assert table["node"][:6].to_list() == [*"abcd", "all nodes", "a"]
    assert str(table["time"][5])[:10] == "2024-01-02"
    narrow = network.reproduction_over_time(0.5)
    assert (narrow["high"] < table["high"]).all() and (narrow["low"] > table["low"]).all()


def test_the_course_is_saved_and_drawn(network, tmp_path):
    network.save(tmp_path)
    assert_frame_equal(
        load_network(tmp_path).reproduction_over_time(), network.reproduction_over_time()
    )
    overall, node = plot_reproduction(network, ["b"]).axes
    np.testing.assert_allclose(overall.lines[0].get_ydata(), course(network)[0])
    np.testing.assert_allclose(node.lines[0].get_ydata(), course(network, "b")[0])
    with pytest.raises(InputError, match="nowhere"):
        plot_reproduction(network, ["nowhere"])


def test_a_p_that_triples_is_no_growth():
    p = np.interp(np.arange(DAYS), [90, 110], [0.25, 0.75])[:, None] * np.ones(4)
    z = np.random.default_rng(1).binomial(epidemic(), p)
    assert_follows(fit_network(z, p, family="counts", delays=DELAYS), WAVES, error=0.05)
    ignoring = course(fit_network(z, 0.5, family="counts", delays=DELAYS))[0]
    assert (ignoring - WAVES)[90:110].mean() > 0.1


def test_the_day_of_the_week_is_no_change_in_transmission():
    booked = np.array([1.3, 1.1, 1.1, 1.1, 1.0, 0.8, 0.6])[np.arange(DAYS) % 7, None]
    z = np.random.default_rng(1).poisson(epidemic() * booked)
    assert_follows(fit_network(dated(z), 1, family="counts", delays=DELAYS), WAVES)


def test_late_reports_are_no_fall():
    x, random = epidemic(level=30), np.random.default_rng(1)
    day, node = (each.ravel().repeat(x.ravel()) for each in np.indices(x.shape))
    rows = {"day": FIRST + day, "told": FIRST + day + random.poisson(4, len(day)), "place": node}
    events = read_events(rows, "day", "place", "1d", reported="told", as_of=str(FIRST + DAYS - 1))
    estimate, low, high = course(fit_network(events, 1, family="counts", delays=DELAYS))[:, -1]
    assert low < WAVES[-1] < high and abs(estimate - WAVES[-1]) < 0.2


def test_a_node_may_depart_from_the_others():
    R = np.outer(WAVES, np.ones(4))
    R[:, 0] *= np.exp(0.2 * np.sin(np.arange(DAYS) / 7))
    network = fit_network(dated(epidemic(R)), 1, family="counts", delays=DELAYS)
    assert_follows(network, R[:, 0], "a", 0.06)
    assert_follows(network, R[:, 1], "b", 0.06)


def test_steady_transmission_stays_flat():
    A = [[0.5, 0], [0.3, 0.4]]
    _, z = simulate_counts(A, [10.0, 5], 3000, 0.6, DELAYS)
    network = fit_network(z, 0.6, family="counts", delays=DELAYS)
    assert not network.is_epidemic()
    np.testing.assert_allclose(network.A, A, atol=0.1)
    np.testing.assert_allclose(course(network).T, [network.reproduction()] * 3000)
    np.testing.assert_allclose(course(network, "0")[0], network.A[:, 0].sum())


def test_learned_delays_are_said_to_matter():
    network = fit_network(dated(epidemic()), 1, family="counts")
    assert np.corrcoef(course(network)[0, 10:], WAVES[10:])[0, 1] > 0.95
    assert any("depends on the delays" in each for each in network.warnings)


@pytest.mark.parametrize("seed", range(4))
def test_steady_growth_is_neither_drift_nor_links(seed):
    events = dated(epidemic(np.full(45, 1.5), level=2, seed=seed))
    known, learned = (fit_network(events, 1, family="counts", delays=x) for x in (DELAYS, None))
    estimate, low, high = course(known)[:, -10]
    assert low < 1.5 < high and abs(estimate - 1.5) < 0.05
    assert learned.edges(0.05).filter(pl.col("source") != pl.col("target")).is_empty()


def test_a_nodes_number_sums_its_column():
    A, gain = np.array([[0.5, 0.1], [0.3, 0.7]]), np.array([[1.0, 2.0]])
    estimate, low, high = by_node(A, 0.03 * np.eye(2), gain, 0 * gain, 2)[0].T
    np.testing.assert_allclose([estimate, high - estimate], [[1.1, 1.5], [0.06, 0.12]])
    np.testing.assert_allclose(estimate - low, high - estimate)
    limits = by_node(A, 0 * A, gain, 0 * gain + 0.1, 2)[0, 0, 1:]
    np.testing.assert_allclose(limits, 1.1 * np.exp([-0.2, 0.2]))


def test_a_mean_and_an_sd_give_a_rounded_gamma():
    draws = stats.gamma(6.25, scale=0.8).rvs(10**6, random_state=0).round().clip(1).astype(int)
    shares = as_delays({"mean": 5, "sd": 2})
    np.testing.assert_allclose(shares, np.bincount(draws)[1 : len(shares) + 1] / 1e6, atol=2e-3)
    assert as_delays([0, 2, 6, 0]).tolist() == [0, 0.25, 0.75]


@pytest.mark.parametrize(
    "options",
    [{"delays": each} for each in ([], [0], [1, -1], "five", {"mean": 5}, {"mean": 0.2, "sd": 1})]
    + [{"delays": [1], "lags": 3}, {"delays": [1], "family": "binary"}],
)
def test_wrong_delays_are_refused(options):
    with pytest.raises(InputError, match="delays"):
        fit_network(np.ones((50, 2)), 1, **{"family": "counts"} | options)


def test_an_undated_table_gets_its_season_and_a_word_on_dates():
    season = np.exp(np.sin(2 * np.pi * np.arange(400)[:, None] / 52.18 + np.arange(4)))
    network = fit_network(np.random.default_rng(0).poisson(10 * season), 1, family="counts")
    assert network.reproduction()[0] < 0.2
    assert any("every 52" in each and "Dates would help" in each for each in network.warnings)


def test_an_outbreak_that_is_over_does_not_explode():
    z = epidemic(np.r_[np.full(45, 1.4), np.full(75, 0.6)], nodes=3, level=1)
    z[:, 2] = np.random.default_rng(0).binomial(z[:, 2], 0.01)
    events = dated(z)
    mean, _, high = forecast_totals(
        fit_network(events, 0.5, family="counts"), events, 0.5, 28
    ).overall
    assert z[-28:].sum() < 100 and mean < 200 and high < 1000


def test_growth_goes_on_and_then_fades():
    z = epidemic(np.full(60, 1.3), level=3)
    events = dated(z)
    network = fit_network(events, 1, family="counts")
    week, months = (forecast_totals(network, events, 1, h).overall[0] for h in (7, 112))
    rise = z[-7:].sum() / z[-14:-7].sum()
    assert 1.2 < week / z[-7:].sum() < 1.15 * rise and months < z[-7:].sum() * rise**16 / 20
