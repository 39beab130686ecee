"""Backtests: their scores against direct sums, and that they never see the future."""

import numpy as np
import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal
from scipy import stats

from tests.simulation import chain, simulate, simulate_counts
from torchbar import (
    BARProcess,
    InputError,
    backtest,
    filter_events,
    fit_network,
    forecast_totals,
    read_events,
)
from torchbar.families.counts import COUNTS
from torchbar.forecasting.backtests.scores import Forecast

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
FORECASTS = ["origin", "horizon", "node", "model", "expected", "low", "high"]


def drawn(family, seed=0):
    wave = torch.sin(torch.arange(700) / 4) + torch.sin(torch.arange(700) / 50)
    offset = wave[:, None].expand(-1, 3)
    if family == "binary":
        return simulate(chain(3, 2.0), -1.5, 700, 0.7, seed, offset=offset)
    return simulate_counts(chain(3, 0.6), 3.0, 700, 0.7, seed=seed, offset=offset / 3)[1]


def test_scores_are_those_of_the_distribution():
    z, means, dispersion = (
        np.array([0.0, 3, 30]),
        np.array([[0.01, 4, 9]]),
        np.array([0.1, 0.2, 0.3]),
    )
    found, law = (
        Forecast(COUNTS, means, dispersion).scores(z),
        stats.nbinom(1 / dispersion, 1 / (1 + dispersion * means[0])),
    )
    np.testing.assert_allclose(found["log_score"], -law.logpmf(z))
    np.testing.assert_array_equal([found["low"], found["high"]], law.ppf([[0.05], [0.95]]))
    total = abs(z - law.median()) / 2
    for alpha in (0.02, 0.05, *np.arange(1, 10) / 10):  # by its definition, interval by interval
        low, high = law.ppf(alpha / 2), law.ppf(1 - alpha / 2)
        total += alpha / 2 * (high - low) + (low - z).clip(0) + (z - high).clip(0)
    np.testing.assert_allclose(found["wis"], total / 11.5)

    mixed = Forecast(COUNTS, np.array([[2.0], [8.0]]), np.zeros(1)).log_score(np.array([3.0]))
    np.testing.assert_allclose(mixed, -np.log(stats.poisson.pmf(3, [2, 8]).mean()))


@pytest.mark.parametrize("family", ["binary", "counts"])
def test_each_forecast_is_that_of_the_latest_fit(family):
    z = drawn(family)
    table = backtest(z, 0.7, 600, 1, 60, family=family)
    assert len(table) == 100 * 3 * 4 and table["time"].equals(table["origin"])
    ours = table.filter(model="network")
    np.testing.assert_array_equal(ours["observed"], z[600:].flatten())
    for fitted, steps in ((600, 60), (660, 40)):
        means = filter_events(fit_network(z[:fitted], 0.7, family=family), z, 0.7).predicted
        found = ours["expected"][3 * (fitted - 600) :][: 3 * steps]
        np.testing.assert_allclose(found, 0.7 * means[fitted:][:steps].flatten(), rtol=0.01)
    constant, last = (
        table.filter(model=m, origin=620)["expected"] for m in ("constant rates", "last value")
    )
    np.testing.assert_allclose(constant, z[:600].mean(0), rtol=0.02)
    assert (
        abs(last.to_numpy() - z[619].numpy())
        <= 0.31 * abs(constant.to_numpy() - z[619].numpy()) + 0.3
    ).all()
    scores = dict(table.group_by("model").agg(pl.col("log_score").mean()).rows())
    assert (
        scores["network"] < scores["no edges"] < min(scores["constant rates"], scores["last value"])
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binary", "counts"])
@pytest.mark.parametrize("horizon", [1, 3])
def test_no_forecast_depends_on_the_future(family, horizon):
    z, other = drawn(family), drawn(family, 1)
    other[:694] = z[:694]
    first, second = (
        backtest(each, 0.7, 694, horizon, 3, family=family, samples=50).select(FORECASTS)
        for each in (z, other)
    )
    assert_frame_equal(first.filter(origin=694), second.filter(origin=694))
    assert not first.equals(second) and (first["origin"] + first["horizon"]).max() == 700


def test_simulated_steps_agree_with_the_filter_and_unwatched_cells_have_no_row():
    z = drawn("counts")
    z[695, 1] = torch.nan
    near, far = (backtest(z, 0.7, 690, h, every=5, family="counts", samples=4000) for h in (1, 2))
    far = far.filter(horizon=1)
    assert len(near) == 5 * 4 and near.filter(origin=695, node="1").is_empty()
    for column in ("expected", "log_score", "wis"):
        np.testing.assert_allclose(far[column], near[column], rtol=0.15)


def test_start_may_be_a_date_and_mistakes_are_named():
    days = np.datetime64("2024-01-01") + np.arange(60)
    events = read_events({"day": days, "a": np.arange(60) % 3}, "day")
    table = backtest(events, 1, "2024-02-27", family="counts")
    assert table["origin"].unique().to_list() == [57, 58, 59]
    for start, words in (
        (60, "must leave steps"),
        ("2025-01-01", "to 2024-02-29"),
        ("soon", "a date"),
    ):
        with pytest.raises(InputError, match=words):
            backtest(events, 1, start)
    with pytest.raises(TypeError, match="'lag'"):
        backtest(events, 1, lag=2)


def ties(table, model, law):
    """In log score with the true distribution, and in the width of its interval, to one count."""
    rows, width = table.filter(model=model), np.mean(law.ppf(0.95) - law.ppf(0.05))
    excess = rows["log_score"].mean() + law.logpmf(rows["observed"]).mean()
    return excess < 0.03 and abs((rows["high"] - rows["low"]).mean() - width) < max(0.12 * width, 1)


@pytest.mark.parametrize(("mean", "dispersion"), [(3, 1e-9), (1e4, 1e-9), (1e6, 1e-9), (1e4, 0.01)])
@pytest.mark.parametrize("p", [1.0, 0.4])
def test_constant_rates_tie_with_the_truth(mean, dispersion, p):
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean * p))
    z = law.rvs((300, 5), random_state=0)
    table = backtest(z, p, 200, family="counts")
    assert ties(table, "constant rates", law) and ties(table, "no edges", law)


@pytest.mark.parametrize("start", [2000, 1e6])
def test_the_last_value_ties_with_a_random_walk(start):
    random, z = np.random.default_rng(0), [np.full(20, start)]
    for _ in range(119):
        z.append(random.poisson(z[-1]))
    z = np.array(z)
    table = backtest(z, 1.0, 80, 2, family="counts", samples=20).filter(pl.col("origin") < 119)
    last = z[79:118].ravel()
    for horizon, law in ((1, stats.poisson(last)), (2, stats.nbinom(last, 0.5))):
        assert ties(table.filter(horizon=horizon), "last value", law)


def test_the_last_value_ties_with_a_persistent_chain():
    flips = np.random.default_rng(0).random((12_000, 3)) < 0.002
    z = flips.cumsum(0) % 2
    scores = backtest(z, 1.0, 8000, background=None).filter(model="last value")["log_score"]
    assert scores.mean() < 1.05 * -stats.bernoulli(0.002).logpmf(flips[8000:]).mean()


def test_the_horizon_is_cut_to_the_steps_left():
    z = np.random.default_rng(0).poisson(3, (60, 2))
    assert backtest(z, 1.0, 55, 10**7, family="counts", samples=20)["horizon"].max() == 5


@pytest.mark.parametrize(
    ("horizon", "samples", "words"),
    [
        (10**9, 1, "horizon can be"),
        (1, 10**10, "samples can be"),
        (10**5, 10**5, "numbers at once"),
    ],
)
def test_sizes_beyond_the_limits_are_refused(horizon, samples, words):
    process, z = BARProcess(2), np.zeros((5, 2))
    with pytest.raises(InputError, match=words):
        forecast_totals(process, z, 0.5, horizon, samples=samples)
    with pytest.raises(InputError, match="particles can be"):
        filter_events(process, z, 0.5, method="particle", particles=10**10)
