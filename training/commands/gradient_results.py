"""What a run of gradient steps saves, and says of its model."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from torchbar.checks import listing
from torchbar.plots import plot_heat_map
from torchbar.plots.matrix import edge_table

from ..gradient.base import BY_STEP
from ..gradient.course import copy_of_state
from ..gradient.frame import as_network, mean_weights
from ..gradient.module import GradientModule
from ..gradient.plain import PlainNetwork
from ..report.gradient import write_report
from ..runs.checkpoints import save_tensors, without_numpy
from ..runs.folder import Run
from ..runs.tables import write_csv
from .publish import Results

LEAST_USED = 0.5
UNTESTED = (
    "These weights come from gradient steps, which test neither convergence nor any edge. For "
    "intervals and p-values, fit without model.class_path."
)
SEES_THE_RECORD = (
    "The module makes A from the window's own events, which the loss then scores, so the loss is "
    "biased and the weights may be far off. Make A from parameters and covariates alone."
)


def save(run: Run) -> Results:
    model, data, files = run.model, run.data, ["weights.pt"]
    warnings = [*data.events.summary.get("warnings", []), *run.warnings, *_warnings_about(model)]
    warnings = [*dict.fromkeys(warnings)]
    lines, metrics = save_weights(run)
    figures: dict[str, Any] = {}
    A = None
    if isinstance(model.module, PlainNetwork):
        warnings.append(UNTESTED)
        network = as_network(model, data.events[: data.split], warnings)
        network.save(run.folder / "network.npz")
        edges, A = network.edges().select("source", "target", "lag", "weight"), network.A
        files += "edges.csv", "network.npz"
    elif not model.objective.by_steps:
        A, leaks = mean_weights(model, data)
        warnings += [SEES_THE_RECORD] * leaks + [UNTESTED]
        edges = edge_table(A, data.events.nodes)
        files.append("edges.csv")
    if A is not None:
        write_csv(edges, run.folder / "edges.csv")
        figures["A"] = partial(plot_heat_map, A, nodes=data.events.nodes)
    return Results(files, lines, warnings, metrics, lambda: write_report(run, warnings, A), figures)


def save_weights(run: Run) -> tuple[list[str], dict[str, float]]:
    """Returns how the run ended, in lines to print and in numbers."""
    trainer, model = run.trainer, run.model
    save_tensors(without_numpy(copy_of_state(model.module)), run.folder / "weights.pt")
    lines = [f"Stopped after {trainer.current_epoch} epochs, {trainer.global_step:,} steps."]
    metrics = {k: float(v) for k, v in trainer.callback_metrics.items() if k not in BY_STEP}
    if best := model.course.best:
        lines.append(f"The results are those of epoch {best['epoch']}, which was the best.")
        metrics = {best["name"]: best["loss"]}
    metrics |= model.metrics()
    lines += [f"  {name:18}{value:.5g}" for name, value in sorted(metrics.items())]
    return lines, metrics


def _warnings_about(model: GradientModule) -> Iterator[str]:
    radius = model.hparams["radius"]
    if model.metrics().get("rows_on_the_ball"):
        yield (
            f"The l1 ball binds (radius {radius:g}), so some weights are held back. Raise radius "
            "if they should be stronger."
        )
    if model.objective.usage is not None:
        counted, watched = model.objective.usage
        if starved := (counted < LEAST_USED * watched).nonzero().flatten().tolist():
            yield (
                f"Most steps of {listing(model.identity['nodes'][j] for j in starved)} were left "
                "out, because a node that they have a weight on was not watched. Use a larger "
                "lam, so that fewer weights are non-zero, or the mean-field loss."
            )
