"""Fit a network in one call."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import torch

from .checks import Degree, Recorded, warn
from .data.sources import as_events
from .network import Network
from .solver.options import Options

if TYPE_CHECKING:
    from .solver.solver import Solver

__all__ = ["fit_network"]


def fit_network(
    data: Any,
    p: Recorded,
    q: Degree = Options.q,
    lags: int = Options.lags,
    penalty: str = Options.penalty,
    lam: float | Literal["auto"] = Options.lam,
    radius: float | Literal["auto"] = Options.radius,
    *,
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
) -> Network:
    """Learn who influences whom from events of which a fraction `p` was recorded.

    It minimises `UnbiasedMissingLoss` plus a penalty, with each row of `A` in an l1 ball.

    Arguments:
        data: `Events`, a `(T, M)` raster in which NaN means "not watched", or a list of trials.
        p: The fraction recorded: a number, one a node, or a mapping from node name.
        q: `"exact"`, or the degree of the paper's truncation.
        lags: How many steps back influence reaches.
        penalty: `"auto"` is concave and barely shrinks strong edges. `"l1"` is the paper's.
        lam: The penalty level. `"auto"` sets one for each pair from the noise of its score.
        radius: The largest l1 norm of a row. `"auto"` sets one for each row from its evidence.
        strictness: Multiplies `lam`: above 1 for fewer edges, below for more.
        lag_basis: Ties the lags together: a number of blocks, or a `(lags, B)` matrix.
        covariates: Known inputs with one row a step: an array, a table, or one array a trial.
        calendar: Any of `"season"`, `"weekday"`, `"hour"` and `"trend"`, for dated events.
        allowed: The only edges to consider: `(source, target)` pairs, or a mask indexed like `A`.
        forbidden: Edges to rule out, in the same forms.
        self_edges: Whether a node may influence itself.
        nu: A known baseline logit, which is then not fitted.
        tolerance: The optimality residual at which a row is done.
        max_passes: The most passes over the data. Reaching it gives a warning.

    Example:
        >>> from torchbar import BARProcess, thin
        >>> seed = torch.Generator().manual_seed(0)
        >>> x = BARProcess.from_parameters([[0, 0], [2.0, 0]], -1.0).sample(5000, seed)
        >>> network = fit_network(thin(x, 0.7, seed), p=0.7)
        >>> network.edges(fdr=0.01).select("source", "target").rows()
        [('0', '1')]
    """
    options = Options(**{name: value for name, value in locals().items() if name != "data"})
    network = solve(data, options)
    for message in network.warnings:
        warn(message)
    return network


def solve(data: Any, options: Options, streaming: bool = False) -> Network:
    """Fit, and leave the warnings on the network for the caller to raise."""
    from .solver.problem import Problem  # these load SciPy, which the loss alone does not need
    from .solver.solver import Solver

    solver = Solver(Problem(as_events(data), options, streaming))
    solver.run(solver.problem.stream)
    return to_network(solver)


def to_network(solver: "Solver") -> Network:
    from .evidence.diagnosis import doubts_about_data, doubts_about_fit
    from .evidence.uncertainty import measure_uncertainty

    problem, design = solver.problem, solver.design
    A, nu, covariate_weights = (torch.tensor(values) for values in solver.parameters())
    return Network(
        A=A,
        nu=nu,
        nodes=list(problem.nodes),
        p=torch.tensor(design.p),
        covariates=problem.stream.covariates.names,
        covariate_weights=covariate_weights,
        calendar=problem.stream.covariates.terms,
        converged=solver.finished and not solver.diverged().any(),
        warnings=[*doubts_about_data(problem), *doubts_about_fit(solver)],
        evidence=partial(measure_uncertainty, solver),
    )
