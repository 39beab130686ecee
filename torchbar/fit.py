"""Fit a network in one call."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

from .checks import Degree, InputError, picked, warn
from .data.sources import as_events
from .data.windows import Observations
from .networks.network import Network
from .options import PUBLIC, Options
from .reading.request import MOST_NODES
from .support.progress import phase

if TYPE_CHECKING:
    from .binary.assessment import Assessment


def fit_network(
    data: Any,
    p: Any = None,
    q: Degree = Options.q,
    lags: int | None = Options.lags,
    penalty: str = Options.penalty,
    lam: float | Literal["auto"] = Options.lam,
    radius: float | Literal["auto"] = Options.radius,
    *,
    family: str = Options.family,
    neighbours: Any = None,
    delays: Any = None,
    strictness: float = Options.strictness,
    lag_basis: Any = None,
    covariates: Any = None,
    calendar: Sequence[str] | str | None = None,
    allowed: Any = None,
    forbidden: Any = None,
    self_edges: bool = Options.self_edges,
    nu: float | None = None,
    tolerance: float = Options.tolerance,
    max_passes: int = Options.max_passes,
    background: Literal["auto"] | None = Options.background,
    missing: str = Options.missing,
    progress: bool = False,
) -> Network:
    """Learn who influences whom from events of which a fraction `p` was recorded.

    For binary events it minimises `UnbiasedMissingLoss` plus a penalty, with each row of `A` in an
    l1 ball. Rows for which that loss is too noisy take the likelihood of the recorded events
    instead. For counts it solves equations that are unbiased for any `p`.

    Arguments:
        data: `Events`, a `(T, M)` raster of counts in which NaN means "not watched", or a
            list of trials.
        p: The fraction recorded: a number, one a node, or a mapping from node name. To change over
            time, a `(T, M)` or `(T, 1)` array in which 0 means "not watched", a file of one, or a
            list of rules with the keys `p`, `start`, `end`, `weekdays` and `nodes`.
        q: `"exact"`, or the degree of the paper's truncation.
        lags: How many steps back influence reaches. Left out it is 1, or for counts it is learned.
        penalty: `"auto"` is concave and barely shrinks strong edges. `"l1"` is the paper's.
        lam: The penalty level. `"auto"` sets one for each pair from the noise of its score.
        radius: The largest l1 norm of a row. `"auto"` sets one for each row from its evidence.
        family: `"binary"` models whether a cell holds an event. `"counts"` models how many, and
            gives a `CountNetwork`. It takes no `q`, `penalty`, `lam`, `radius`, `lag_basis`,
            `nu`, `tolerance` or `missing`.
        neighbours: For counts, a map whose pairs share one weight: pairs of nodes, which count
            both ways, a matrix indexed like `A`, or a table or file of either.
        delays: For counts, known delays such as a serial interval: the share at each lag, from
            lag 1, or a gamma's `{"mean": 4.7, "sd": 2.9}` in steps. By default they are learned.
        strictness: Multiplies `lam`: above 1 for fewer edges, below for more.
        lag_basis: `"auto"` gives each pair its own short window within the lags, or none. It takes
            no `q`, `penalty` or `lam`. A number of blocks, or a `(lags, B)` matrix, ties the lags
            of all pairs alike.
        covariates: Known inputs with one row a step: an array, a table, or one array a trial.
        calendar: Any of `"season"`, `"weekday"`, `"hour"` and `"trend"`, for dated events.
        allowed: The only edges to consider: `(source, target)` pairs, or a mask indexed like `A`.
        forbidden: Edges to rule out, in the same forms.
        self_edges: Whether a node may influence itself.
        nu: A known baseline logit, which is then not fitted.
        tolerance: The optimality residual at which a row is done.
        max_passes: The most passes over the data. Reaching it gives a warning.
        background: `"auto"` learns how the baselines move, and `None` holds them constant. So do
            a known `nu` and the paper's estimator: `penalty="l1"`, or a number for `q`.
        missing: `"events"` if each event is lost alone, `"cells"` if a cell's events go together.
        progress: Show that a fit is alive, once it has taken two seconds.

    Example:
        >>> import torch
        >>> from torchbar import BARProcess, thin
        >>> seed = torch.Generator().manual_seed(0)
        >>> x = BARProcess.from_parameters([[0, 0], [2.0, 0]], -1.0).sample(5000, seed)
        >>> network = fit_network(thin(x, 0.7, seed), p=0.7)
        >>> network.edges(fdr=0.01).select("source", "target").rows()
        [('0', '1')]
    """
    options = Options(**picked(locals(), PUBLIC))
    events = as_events(data)
    if events is not data and len(events.nodes) > MOST_NODES:
        raise InputError(
            f"data has {len(events.nodes):,} nodes, above the limit of {MOST_NODES:,}. Is time its "
            "first axis? If so, pass it through read_events with a larger max_nodes."
        )
    with phase("Fitting", progress):
        network = solve(events, options)
    if events is not data and not hasattr(data, "columns"):  # read_events has raised its own
        network.warnings[:0] = events.summary.get("warnings", [])
    for message in network.warnings:
        warn(message)
    return network


def solve(data: Any, options: Options) -> Network:
    """Fit, and leave the warnings on the network for the caller to raise."""
    return fit_observed(options.observe(as_events(data)), options)


def fit_observed(seen: Observations, options: Options, streaming: bool = False) -> Network:
    if not options.counted:
        return fit_and_assess(seen, options, streaming).network()
    from .counts.assessment import assess_counts  # these load SciPy and Numba
    from .counts.phases import CountFit
    from .counts.problem import CountProblem

    return assess_counts(CountFit(CountProblem(seen, options)).run())


def fit_and_assess(seen: Observations, options: Options, streaming: bool = False) -> "Assessment":
    from .binary.assessment import assess  # these load SciPy and Numba
    from .binary.phases import Fit
    from .binary.solver.problem import Problem

    return assess(Fit(Problem(seen, options, streaming)).run())
