"""Learns a common p from the traces that missed events leave."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import InputError, check_count, warn
from ..data.recording import as_recording, events_a_cell
from ..data.sources import as_events
from ..data.windows import Observations
from ..events import Events, cells_by_node, counts_of
from ..families.binary import exact_counts
from ..forecasting.filters.marginals import MarginalFilter
from ..forecasting.inputs import prepare
from ..options import Options
from ..support.lazy import scipy

if TYPE_CHECKING:
    from ..binary.solver.solution import Solution

GUESSES = (1.0, 0.85, 0.7, 0.56, 0.44, 0.33, 0.23, 0.15)
DROP = 2.5  # of the log-likelihood at the limits: 1.92, and room for weights not at its maximum
HOPELESS = 15.0  # so far below its peak, the profile does not come back
WIDEST_OF_USE = 0.4  # of an interval; the weights at its two ends differ too much to pick one
FEW_CELLS = 0.002  # each that is not corrected exactly errs by several, and so by 1% in all
MOST_CELLS = 20_000_000


@dataclass(frozen=True)
class PEstimate:
    """The result of `estimate_p`.

    Attributes:
        p: The likeliest fraction recorded.
        low: The lower limit of a 95% interval.
        high: The upper limit.
        warnings: Reasons not to trust it.
        profile: Each p that was tried, with its log-likelihood less the largest, `(tries, 2)`.
    """

    p: float
    low: float
    high: float
    warnings: list[str]
    profile: np.ndarray


def estimate_p(data: Any, lags: int = 1, **options: Any) -> PEstimate:
    """Estimate one fraction recorded for all nodes and times, from the log alone.

    A missed event still acts: its parent then predicts its child, and its children fire together.
    So p can be learned where there are edges and the model is right, and only there.

    The arguments are those of `fit_network`, without `p`.
    """
    if "p" in options:
        raise InputError("estimate_p finds p, so it takes none.")
    settings = Options.of(1.0, options | {"lags": check_count(lags, "lags")})
    estimate = profile_p(settings.observe(as_events(data)), settings)
    for message in estimate.warnings:
        warn(message)
    return estimate


def profile_p(seen: Observations, options: Options, most_cells: int = MOST_CELLS) -> PEstimate:
    """Refit at each p with the edges and the background held, and score by the filter."""
    from ..binary.evidence.uncertainty import edge_tests
    from ..binary.phases import Fit, refit
    from ..binary.solver.problem import Problem

    if options.counted:
        raise InputError(
            "p cannot be estimated from counts: their dispersion would explain the same traces. "
            "Give p as a number, and see with sweep_p how much it matters."
        )
    if options.chooses_windows:
        raise InputError(
            'p cannot be estimated with lag_basis="auto": a window would take in the traces that '
            "show it. Estimate it with a number of blocks, or see with sweep_p how much it matters."
        )
    seen = seen[: most_cells // len(seen.events.nodes)]
    events, asked, options = seen.events, options.lags, _with_spare_lags(options)

    def at(p: float) -> Problem:
        # The traces show how many occupied cells were missed, and the counts turn that into p.
        shown = 1 - (1 - p) ** events_a_cell(events, as_recording(p, events, options.missing))
        occupied = replace(events, counts=None)
        cells = replace(seen, events=occupied, recording=as_recording(shown, events))
        return Problem(cells, replace(options, p=p, tolerance=1e-3))

    pilot = Fit(at(1.0)).run().solution()

    # What runs along two edges is the trace to be measured, so it gets no edge of its own.
    chosen, size = pilot.weights != 0, len(events.nodes)
    linked = chosen[:, :-size].reshape(size, -1, size).any(1).astype(np.float32)
    support = chosen.copy()
    support[:, -size:] &= linked @ linked == 0
    fits, scores, latest = {}, {}, pilot

    def attempt(p: float) -> None:
        nonlocal latest
        fits[p] = refit(latest, at(p), support)
        scores[p], latest = _log_likelihood(fits[p]), fits[p]

    has_edges = (abs(edge_tests(pilot).z) * support).max() > _beyond_chance(support.size)
    least = _least_p(events, seen.watched_steps())
    possible = [guess for guess in GUESSES if guess > 1.05 * least or guess == 1]
    for p in possible if has_edges else ():
        attempt(p)
        if scores[p] < max(scores.values()) - HOPELESS and len(scores) > 2:
            break
    if len(scores) < 3:
        best, low, high = 1.0, least, 1.0
    else:
        for _ in range(2):
            best, low, high = _read_off(scores, least)
            for p in (low, high):
                if p >= min(scores) and min(abs(p - tried) for tried in scores) > (high - low) / 4:
                    latest = fits[min(scores, key=lambda tried: abs(tried - best))]
                    attempt(p)
        best, low, high = _read_off(scores, least)

    warnings = []
    if high - low > WIDEST_OF_USE:
        warnings.append(
            f"The data says little about p: anything from {low:.2f} to {high:.2f} fits. It shows "
            "only in strong edges that form chains or share a source."
        )
    elif scores:
        nearest = min(scores, key=lambda tried: abs(tried - best))
        spare = int(chosen.sum() - support.sum())
        rival = high < 1 and spare and _log_likelihood(pilot) - 3 * spare > scores[nearest] - DROP
        warnings += _doubts(fits[nearest], asked, bool(rival))
        inexact = counts_of(events) > exact_counts(np.array(low))
        if options.missing == "events" and inexact.mean() > FEW_CELLS:
            warnings.append(
                f"Do not trust this estimate of p near its lower limit, {low:.2f}: there, cells "
                "with this many events cannot be corrected exactly. Use narrower bins."
            )
    profile = np.array(sorted(scores.items())).reshape(-1, 2)
    profile[:, 1] -= max(scores.values(), default=0)
    return PEstimate(best, low, high, warnings, profile)


def _with_spare_lags(options: Options) -> Options:
    """One more block, as long as the lags that were asked for."""

    from ..binary.solver.design import as_lag_basis

    lags, basis = options.lags, as_lag_basis(options.lag_basis, options.lags)
    basis = np.eye(lags) if basis is None else basis
    longer = scipy.linalg.block_diag(basis, np.ones((lags, 1))) if lags > 1 else None
    return replace(options, lags=2 * lags, lag_basis=longer)


def _beyond_chance(pairs: int) -> float:
    """A z-score that noise hardly ever reaches among so many."""
    return float(np.sqrt(2 * np.log(pairs / 0.002)))


def _least_p(events: Events, watched: np.ndarray) -> float:
    """A node cannot be recorded more often than p, unless its cells hold several events."""
    recorded = cells_by_node(events)
    if events.counts is not None:
        recorded = np.bincount(events.cells % len(recorded), events.counts == 1, len(recorded))
    return float(((recorded - 2 * np.sqrt(recorded)) / watched.clip(1)).max().clip(0.01, 1))


def _log_likelihood(fitted: "Solution") -> float:
    from ..binary.assessment import sketch

    seen, network = fitted.observations, sketch(fitted)
    record = prepare(network, seen.events, seen.recording, seen.covariates.table(slice(None)))
    if fitted.background is not None:
        record = replace(record, base=network.baseline(), varying=True)
    return MarginalFilter(record).log_likelihood().sum().item()


def _read_off(scores: dict[float, float], least: float) -> tuple[float, float, float]:
    """The peak of the profile, and how far it stays near that."""

    tried, values = np.array(sorted(scores.items())).T
    grid = np.linspace(tried[0], 1, 1000)
    curve = scipy.interpolate.Akima1DInterpolator(tried, values, method="makima")(grid)
    near = grid[curve > curve.max() - DROP]
    return (
        float(grid[curve.argmax()]),
        float(near[0]) if near[0] > grid[0] else least,
        float(near[-1]),
    )


def _doubts(fitted: "Solution", lags: int, rival: bool) -> list[str]:
    """Whatever else ties events together can pass for missed events."""
    from ..binary.evidence.dependence import Dependence
    from ..binary.evidence.uncertainty import edge_tests

    size, reasons = len(fitted.nodes), []
    left = fitted.add_up(Dependence(fitted, lags))
    spare = abs(edge_tests(fitted).z[:, -size:]) * fitted.allowed[:, -size:]
    if fitted.background is not None or left.in_the_same_step:
        reasons.append("something besides the network moves the rates")
    if rival or left.longer_lags.any() or spare.max() > _beyond_chance(size**2):
        reasons.append(f"influence seems to last longer than lags={lags}; try more")
    if not reasons:
        return []
    return [f"Do not trust this estimate of p, which may be far off: {', and '.join(reasons)}."]
