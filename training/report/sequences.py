"""The short report on a run in event time: its curves, graph, kernels and fit."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from scipy import stats

from torchbar import UnbiasedKernelLoss
from torchbar.continuous.checks import check_fit
from torchbar.continuous.sequences import EventSequences
from torchbar.plots import plot_graph
from torchbar.plots.style import (
    LOWERS,
    NEUTRAL,
    RAISES,
    as_text,
    blank_figure,
    edge_name,
    new_figure,
)
from torchbar.support.progress import phase

from ..runs.console import collecting_warnings
from ..runs.folder import Run
from .gradient import about_model, plot_curves
from .page import write_page

KERNELS_DRAWN = 9
AREA_DRAWN = 0.98  # of those kernels; a long, empty tail would squeeze them into a line
PARTICLES = 32  # at least, for the score: with few, the filter's estimate is too low
NEGLIGIBLE_MISFIT = 0.03  # a Kolmogorov distance that much data detects, but the plot hardly shows


class Kernels(NamedTuple):
    """`masses[k, target, source]` are the events added from delay `edges[k]` to the next edge."""

    edges: np.ndarray
    masses: np.ndarray


def plot_kernels(kernels: Kernels, edges: pl.DataFrame, nodes: list[str]) -> Figure:
    shown = edges.head(KERNELS_DRAWN).to_dicts()
    rows = max(-(-len(shown) // 3), 1)
    figure, first = blank_figure(9.5, 0.6 + 1.9 * rows), None
    drawn = [kernels.masses[:, nodes.index(e["target"]), nodes.index(e["source"])] for e in shown]
    area = np.abs(drawn).sum(0).cumsum()
    end = kernels.edges[1 + np.searchsorted(area, AREA_DRAWN * area[-1])]
    for number, (edge, masses) in enumerate(zip(shown, drawn, strict=True), start=1):
        axes = figure.add_subplot(rows, 3, number, sharey=first)
        colour, first = RAISES if edge["weight"] > 0 else LOWERS, first or axes
        axes.stairs(masses / np.diff(kernels.edges), kernels.edges, fill=True, color=colour)
        title = f"{edge_name(edge, False)}: {edge['weight']:+.2f}"
        axes.set_title(title, size=10, **as_text(nodes))
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_xlim(0, end)
    figure.supxlabel("delay", size=10)
    figure.supylabel("rate added", size=10)
    return figure


def plot_rescaling(shares: np.ndarray, margin: float) -> Figure:
    """The Kolmogorov-Smirnov plot of sorted `shares`, which should be uniform."""
    figure, axes = new_figure(5, 4.6)
    axes.fill_between([0, 1], [-margin, 1 - margin], [margin, 1 + margin], color=NEUTRAL, alpha=0.3)
    axes.plot(shares, np.arange(1, len(shares) + 1) / len(shares), color=RAISES)
    axes.set(xlabel="share of waits that the model expects to be shorter", xlim=(0, 1))
    axes.set(ylabel="share that were", ylim=(0, 1), aspect="equal")
    return figure


def constant_rates(fitted: EventSequences, scored: EventSequences) -> float:
    """The log-likelihood of the records, if each node had the constant rate that it had before."""
    rates = (fitted.counts() + 0.5) / (fitted.duration() or 1)
    return float(scored.counts() @ np.log(rates) - rates.sum() * scored.duration())


def verdict(score: dict[str, Any], doubts: bool = False) -> tuple[str, str]:
    if not score["held_out"]:
        return "fair", "Nothing shows how well this model predicts: it has no held-out score."
    if score["model"] <= score["constant"]:
        return "poor", "This model predicts the held-out events no better than constant rates."
    better = "This model predicts the held-out events better than constant rates"
    if score["distance"] > max(score["margin"], NEGLIGIBLE_MISFIT):
        return "fair", f"{better}, but the waits between them do not fit it."
    if doubts:
        return "fair", f"{better}, but it cannot explain them all: see the warnings."
    nearly = "nearly " * int(score["distance"] > score["margin"])
    return "good", f"{better}, and the waits between them {nearly}fit it."


def write_report(run: Run, kernels: Kernels, edges: pl.DataFrame, warnings: list[str]) -> None:
    model, (fitted, held_out), nodes = run.model, run.data.parts, run.data.events.nodes
    scored = held_out if held_out and held_out.counts().any() else fitted
    with phase("Checking the fit", run.progress), collecting_warnings(True) as raised:
        batches = run.data.batches(scored, shuffle=False, rank=0, world_size=1)
        particles = max(PARTICLES, model.hparams["particles"])
        fit = check_fit(model.module, batches, model.identity["p"], particles)
    shares, count = np.sort(-np.expm1(-fit.waits.numpy())), len(fit.waits)
    score = {
        "held_out": scored is held_out,
        "events": count,
        "model": fit.log_likelihood / count,
        "constant": constant_rates(fitted, scored) / count,
        "distance": stats.kstest(shares, "uniform").statistic,
        "margin": stats.kstwo.ppf(0.95, count),
    }
    figures = {
        "graph": plot_graph(kernels.masses.sum(0), nodes=nodes),
        "kernels": plot_kernels(kernels, edges, nodes),
        "rescaling": plot_rescaling(shares, score["margin"]),
    }
    if any(model.course.curves.values()):
        kind = "least-squares loss" if isinstance(model.loss, UnbiasedKernelLoss) else "loss"
        figures["curves"] = plot_curves(model.course, f"{kind} a recorded event")
    page = about_model(run) | {"reach": kernels.edges[-1], "score": score}
    one_of_each_kind = {message.partition(":")[0]: message for message in raised}.values()
    page["warnings"] = [*dict.fromkeys([*warnings, *one_of_each_kind])]
    page["grade"], page["verdict"] = verdict(score, bool(raised))
    write_page(run, "sequences.html", page, figures, counted=True)
