"""What a run in event time saves, and says of its model."""

from functools import partial

import numpy as np

from torchbar import KernelProcess
from torchbar.continuous.influence import influence_by_delay
from torchbar.continuous.sequences import EventSequences
from torchbar.plots import plot_graph
from torchbar.plots.matrix import edge_table
from torchbar.support.progress import phase

from ..report.sequences import Kernels, write_report
from ..runs.console import collecting_warnings
from ..runs.folder import Run
from ..runs.tables import write_csv
from .gradient_results import save_weights
from .publish import Results

EVENTS_IN_REACH = 5  # by default
PARTS = 12  # of the reach, in the plot of a model that has no kernels of its own
EDGES_PRINTED = 8
UNTESTED = (
    "These weights come from gradient steps, which test neither convergence nor any edge. Every "
    "pair gets one, and small ones are noise: compare runs on two halves of the data."
)


def save(run: Run) -> Results:
    lines, metrics = save_weights(run)
    with phase("Measuring influence", run.progress), collecting_warnings(True) as raised:
        kernels = _kernels(run)
    warnings = [*run.data.events.summary.get("warnings", []), *run.warnings, *raised, UNTESTED]
    warnings, nodes = [*dict.fromkeys(warnings)], run.data.events.nodes
    edges = edge_table(kernels.masses.sum(0), nodes).drop("lag")
    write_csv(edges, run.folder / "edges.csv")
    lines += [
        "",
        f"The events that one event adds within {kernels.edges[-1]:.3g}, strongest first:",
    ]
    lines += [f"  {j} -> {m}  {weight:+.2f}" for j, m, weight in edges.head(EDGES_PRINTED).rows()]
    report = partial(write_report, run, kernels, edges, warnings)
    figures = {"graph": lambda: plot_graph(kernels.masses.sum(0), nodes=nodes)}
    return Results(["weights.pt", "edges.csv"], lines, warnings, metrics, report, figures)


def _kernels(run: Run) -> Kernels:
    model, reach, p = run.model.module, run.model.hparams["reach"], run.model.identity["p"]
    if reach is None and isinstance(model, KernelProcess):
        masses = model.kernels().detach() * model.edges.diff()[:, None, None]
        return Kernels(model.edges.cpu().double().numpy(), masses.cpu().double().numpy())
    fitted = run.data.parts[0]
    reach = reach or _usual_reach(fitted, np.array(p))
    masses = influence_by_delay(model, fitted, reach, PARTS, p)
    return Kernels(np.linspace(0, reach, PARTS + 1), masses.cpu().double().numpy())


def _usual_reach(sequences: EventSequences, p: np.ndarray) -> float:
    """So many median gaps between true events."""
    gaps = np.delete(np.diff(sequences.times), sequences.starts[1:-1] - 1)
    median = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    return float(f"{EVENTS_IN_REACH * median / np.mean(1 / p[sequences.codes]):.2g}")
