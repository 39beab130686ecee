"""What a run of gradient steps saves, and says of its model."""

from collections.abc import Iterator

from torchbar.checks import listing

from ..gradient.frame import as_network
from ..gradient.module import GradientModule
from ..gradient.plain import PlainNetwork
from ..report.gradient import write_report
from ..runs.checkpoints import save_tensors
from ..runs.folder import Run
from ..runs.tables import write_csv
from .publish import Results

LEAST_USED = 0.5
UNTESTED = (
    "These weights come from gradient steps, which test neither convergence nor any edge. For "
    "intervals and p-values, fit without model.class_path."
)


def save(run: Run) -> Results:
    model, data, files = run.model, run.data, ["weights.pt"]
    warnings = [*data.events.summary.get("warnings", []), *run.warnings, *_warnings_about(model)]
    warnings = [*dict.fromkeys(warnings)]
    lines, metrics = save_weights(run)
    if isinstance(model.module, PlainNetwork):
        warnings.append(UNTESTED)
        network = as_network(model, data.events[: data.split], warnings)
        network.save(run.folder / "network.npz")
        edges = network.edges().select("source", "target", "lag", "weight")
        write_csv(edges, run.folder / "edges.csv")
        files += "edges.csv", "network.npz"
    return Results(files, lines, warnings, metrics, lambda: write_report(run, warnings))


def save_weights(run: Run) -> tuple[list[str], dict[str, float]]:
    """Returns how the run ended, in lines to print and in numbers."""
    trainer, model = run.trainer, run.model
    weights = {name: x.cpu() for name, x in model.module.state_dict().items()}
    save_tensors(weights, run.folder / "weights.pt")
    lines = [f"Stopped after {trainer.current_epoch} epochs, {trainer.global_step:,} steps."]
    metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
    if best := model.course.best:
        lines.append(f"The results are those of epoch {best['epoch']}, which was the best.")
        metrics = {best["name"]: best["loss"]}
    metrics |= model.metrics()
    lines += [f"  {name:18}{value:.5g}" for name, value in sorted(metrics.items())]
    return lines, metrics


def _warnings_about(model: GradientModule) -> Iterator[str]:
    radius = model.hparams["radius"]
    if model.metrics().get("largest_row_norm", 0) >= 0.99 * radius:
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
