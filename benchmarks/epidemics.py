"""Transmission that moves: the reproduction number over time, and forecasts of epidemics."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from scipy import ndimage, stats

from torchbar import CountNetwork, Events, backtest, read_events

from .common import data_or_skip, markdown, quiet_fit
from .random_worlds import log_uniform
from .real_data import findings, run_parts

MEASLES_DELAYS = stats.gamma(14.5963, scale=1.0208)
FIRST_SCORED_DAY, FIRST_SEED = 8, 6000
HUB_ORIGINS, HUB_BASELINE = range(88, 118), 47.30  # FluSight's rounds of 2023-24, and their score


@dataclass(frozen=True)
class Regions:
    A: np.ndarray
    delays: np.ndarray
    gain: np.ndarray  # (T, M)
    p: np.ndarray  # (T, 1)
    z: np.ndarray
    reproduction: np.ndarray  # (T, M + 1): by node, and then overall


def draw(seed: int) -> Regions:
    """Waves in coupled regions, with measures that begin abruptly, and a p that triples."""
    random = np.random.default_rng([33, seed])
    M, T, mean = round(log_uniform(random, 3, 25)), random.integers(150, 400), random.uniform(3, 8)
    delays = np.diff(stats.gamma.cdf(np.r_[0, 1.5 : 3 * mean], 4, scale=mean / 4))
    delays, sizes = delays / delays.sum(), np.exp(random.normal(0, 0.7, M))
    A = np.diag(random.uniform(0.8, 0.95, M))
    for m in range(M):
        j = (m + random.integers(1, M)) % M
        A[m, j] = min(random.uniform(0.05, 0.2) * sizes[m] / sizes[j], 0.25)
    A /= abs(np.linalg.eigvals(A)).max()

    def smooth(columns: int) -> np.ndarray:
        noise = random.normal(size=(T, columns))
        curves = ndimage.gaussian_filter1d(noise, mean * random.uniform(2, 5), axis=0)
        return (curves - curves.mean(0)) / curves.std(0)

    logs = random.uniform(0.1, 0.25) * smooth(1) + random.uniform(0, 0.06) * smooth(M)
    level, dispersion = log_uniform(random, 10, 300), log_uniform(random, 0.002, 0.05)
    nu, x = level * log_uniform(random, 0.005, 0.05) * sizes, np.zeros((T + len(delays), M))
    x[: len(delays)], measures = level * sizes / 5, 0.0
    gain, F = np.zeros((2, T, M))
    for t in range(T):
        F[t] = delays[::-1] @ x[t : t + len(delays)]
        height = F[t].sum() / (level * sizes.sum())
        measures *= height > 2 or measures > 0  # restrictions end when the wave has fallen
        if not 0.2 <= height <= 10:
            measures = -0.5 if height > 10 else 0.15
        gain[t] = np.exp(logs[t] + measures)
        means = (nu + gain[t] * (A @ F[t])) * random.gamma(1 / dispersion, dispersion, M)
        x[t + len(delays)] = random.poisson(means)
    p = np.linspace(0.25, 0.75, T)[:, None]
    by_node = gain @ A
    truth = np.c_[by_node, np.vecdot(by_node, F) / F.sum(1)]
    return Regions(A, delays, gain, p, random.binomial(x[len(delays) :].astype(int), p), truth)


def course(z: np.ndarray, p: np.ndarray | float, delays: np.ndarray) -> np.ndarray:
    """`(3, T, M + 1)`: the estimate and its limits."""
    network = quiet_fit(z, p, family="counts", delays=delays)
    assert isinstance(network, CountNetwork)
    table = network.reproduction_over_time().select("estimate", "low", "high")
    return table.to_numpy().T.reshape(3, len(z), -1)


def regions(folder: Path, trials: int) -> str:
    """On 20 worlds for each of `trials`, from the step by which all the delays have passed."""
    scores = []
    for world in map(draw, range(FIRST_SEED, FIRST_SEED + 20 * trials)):
        first, p = len(world.delays), world.p * np.ones(world.z.shape)
        estimate, low, high = course(world.z, p, world.delays)[:, first:]
        truth = world.reproduction[first:]
        scores.append([abs(estimate - truth).mean(0), ((low <= truth) & (truth <= high)).mean(0)])
    rows = [
        [name, len(scores), *np.mean([np.array(each)[:, part].mean(1) for each in scores], 0)]
        for name, part in (("all nodes", slice(-1, None)), ("by node", slice(-1)))
    ]
    return markdown(["number", "worlds", "mean absolute error", "covered"], rows)


def measles(folder: Path, trials: int) -> str:
    """The error is rtestim's (Liu et al. 2024); the window and prior are those of Cori et al."""
    if not (path := data_or_skip(folder, "reproduction/measles.csv")):
        return ""
    rows, delays = [], np.diff(MEASLES_DELAYS.cdf(np.r_[0, 1.5:45]))
    for (name,), table in pl.read_csv(path).group_by("series", maintain_order=True):
        z, days = table["cases"].to_numpy(), slice(FIRST_SCORED_DAY - 1, len(table))
        past, truth = np.convolve(z, np.r_[0, delays]), table["true_r"].to_numpy()[days]
        cases, exposure = (np.convolve(each, np.ones(7))[days] for each in (z, past))
        estimate, low, high = course(z[:, None], 1.0, delays)[:, days, -1]
        ours, theirs = (
            np.mean(past[days] * (truth * np.log(truth / each) - truth + each))
            for each in (estimate, (1 + cases) / (0.2 + exposure))
        )
        rows.append([name, ours / theirs, np.mean((low <= truth) & (truth <= high))])
    rows.append(["median, mean", np.median([r[1] for r in rows]), np.mean([r[2] for r in rows])])
    return markdown(["series", "error over that of Cori's weekly window", "covered"], rows)


def forecasts(folder: Path, trials: int) -> str:
    rows = []
    if path := data_or_skip(folder, "flusight/admissions.csv"):
        events = read_events(path, "date", "location", "1w", count="value", exclude="US")
        table = backtest(events, 1, HUB_ORIGINS[0], 4, 4, family="counts")
        ours = table.filter(pl.col("origin") < HUB_ORIGINS.stop, model="network")
        score = ours["wis"].to_numpy().mean() / HUB_BASELINE
        rows.append(["flusight", "the hub's baseline", score, ours["covered"].mean()])
    if path := data_or_skip(folder, "italy/cases.csv"):
        events = italy(path)
        table = backtest(events, 1, len(events) // 2, 14, 28, every=3, family="counts")
        for name, part in (("days 1 to 14", table), ("day 14", table.filter(horizon=14))):
            ours, theirs = (part.filter(model=each) for each in ("network", "last value"))
            score = ours["wis"].to_numpy().mean() / theirs["wis"].to_numpy().mean()
            rows.append([f"italy, {name}", "the last value", score, ours["covered"].mean()])
    return markdown(["table", "rival", "interval score over the rival's", "covered"], rows)


def italy(path: Path) -> Events:
    columns = "data", "denominazione_region"
    return read_events(path, *columns, "1d", count="new_positives", corrections=True)


def ilinet(folder: Path, trials: int) -> str:
    if not (path := data_or_skip(folder, "ilinet/ILINet.csv")):
        return ""
    events = read_events(path, ["YEAR", "WEEK"], "REGION", "1w", count="ILITOTAL", weeks="mmwr")
    parts = events, events[: len(events) // 2], events[len(events) // 2 :]
    whole, *halves = (quiet_fit(z, 1, family="counts") for z in parts)
    links = findings(whole).T > 0
    twice = np.all([half.p_values.numpy() < 0.05 for half in halves], 0)
    row = [int(links.sum()), int((links & twice).sum())]
    return markdown(["links", "significant at 0.05 in each half, fitted apart"], [row])


if __name__ == "__main__":
    parts = {"measles": measles, "regions": regions, "forecasts": forecasts, "ilinet": ilinet}
    run_parts(parts, __doc__)
