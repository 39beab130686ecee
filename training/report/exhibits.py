"""The numbers behind the report's pictures of the data."""

import numpy as np

from torchbar import Network
from torchbar.binary.evidence.correlogram import Correlogram
from torchbar.binary.evidence.placebo import placebo_spans
from torchbar.binary.phases import refit
from torchbar.binary.solver.solution import Solution
from torchbar.plots.checks import Coincidences, Course
from torchbar.plots.style import axis_labels, edge_name

BLOCKS = 250


def course_of(fitted: Solution) -> Course:
    stream, rate, background = fitted.problem.stream, fitted.rates.rate, fitted.background
    family = fitted.family
    steps = len(stream.events)
    edges = np.r_[np.arange(0, steps, -(-steps // BLOCKS)), steps]
    events, widths = np.zeros(len(edges) - 1), np.diff(edges)
    for window in stream.windows():
        times, _, values = window.observations.cells()
        events += np.bincount((times + window.first) // widths[0], values, len(events))

    chances = np.tile(rate, (len(widths), 1))
    if background is not None:
        bounds = np.r_[background.starts, steps]
        by_cell = family.mean(family.link(rate) + background.offsets()) * np.diff(bounds)[:, None]
        totals = [np.interp(edges, bounds, np.r_[0, node.cumsum()]) for node in by_cell.T]
        chances = (np.diff(totals) / widths).T.clip(1e-15, 1 - 1e-15)
    offsets = family.link(chances) - family.link(rate)
    baseline = chances @ (fitted.rates.watched / stream.num_steps)
    labels = axis_labels(stream.events, edges.clip(max=steps - 1))
    return Course(
        edges,
        labels,
        events / widths,
        baseline * events.sum() / max(baseline @ widths, 1e-100),
        offsets,
    )


def coincidences_of(
    fitted: Solution, network: Network, fdr: float, most: int = 6
) -> list[Coincidences]:
    """For the strongest findings between two different nodes."""
    found = network.edges(fdr).unique(["source", "target"], keep="first", maintain_order=True)
    edges = [edge for edge in found.to_dicts() if edge["source"] != edge["target"]][:most]
    if not edges:
        return []
    pairs = [[network.nodes.index(edge[end]) for end in ("target", "source")] for edge in edges]
    spans, rates, support = placebo_spans(fitted.design), fitted.rates, fitted.weights != 0
    for m, j in pairs:
        support[m, j :: len(rates.p)] = False
    without = refit(fitted, fitted.problem, support, rounds=1)
    counted = without.add_up(Correlogram(without, spans, np.unique(pairs).tolist()))
    far, curves = np.array(spans)[:, 1], []
    for edge, (m, j) in zip(edges, pairs, strict=True):
        # The leads of a pair are the lags of its reverse.
        halves = (
            (each[j, :0:-1, m], each[m, :, j])
            for each in (counted.surplus + counted.expected, counted.expected)
        )
        bounds = np.r_[0.5 - far[::-1], far - 0.5]
        widths = np.diff(bounds)
        seen, expected = (
            np.concatenate(each) / widths * rates.p[m] * rates.p[j] for each in halves
        )
        window = (edge["lag"], edge["lag"] + edge["width"] - 1) if "width" in edge else None
        curves.append(Coincidences(edge_name(edge, False), bounds, seen, expected, window))
    return curves
