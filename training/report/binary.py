"""The report on a fit of binary events."""

from typing import Any

import numpy as np

from torchbar import Events, InputError, Network, plots
from torchbar.binary.assessment import Assessment
from torchbar.checks import Grave
from torchbar.data.windows import Observations
from torchbar.events import cells_by_node
from torchbar.networks.network import held_back
from torchbar.plots.calibration import in_groups, plot_groups
from torchbar.plots.checks import plot_coincidences, plot_course, plot_profile
from torchbar.plots.order import as_shown
from torchbar.selection.profile import WIDEST_OF_USE, PEstimate, profile_p
from torchbar.support.progress import phase

from ..newton.module import NetworkModule
from ..runs.folder import Run
from ..runs.tables import share_on_itself
from .evaluation import FDR, sensitivity
from .exhibits import coincidences_of, course_of
from .held_out import TOO_FEW_SCORED, HeldOut, held_out_section
from .page import EDGES_LISTED, render
from .summary import advise_width

MOST_PROFILED_CELLS = 4_000_000


def verdict(
    network: Network, scored: HeldOut | None, estimate: PEstimate | None, misfits: bool
) -> tuple[str, str]:
    """How far to trust the network: a grade, and the reason in a sentence.

    Unless it `misfits`, its warnings are from reading the file.
    """
    gain, error = (scored.no_edges.gain, scored.no_edges.error) if scored else (0, 0)
    if any(isinstance(message, Grave) for message in network.warnings):
        return "poor", "Do not rely on this network: it failed the check in red below."
    if network.edges(FDR).is_empty() and held_back(network):
        return "poor", "Do not rely on this network: the penalty has removed clear edges."
    if network.edges(FDR).is_empty():
        return "fair", "There is no finding to trust or doubt: no edge stands out from the noise."
    if gain < -2 * error and misfits:  # which may cost it more than true edges gain
        return "poor", (
            "Do not forecast with this network, and take its edges as leads at best: the model "
            "does not fit, and predicts later steps worse than no network."
        )
    if gain < -2 * error:
        return "poor", "Do not rely on this network: it predicts later steps worse than no network."
    reasons = []
    if hidden := held_back(network):
        reasons.append("the penalty has removed some clear edges")
    if network.warnings and misfits:
        reasons.append("the checks below found that the model does not fit in every way")
    elif set(network.warnings) - {hidden}:
        reasons.append("there are notes below on how the file was read")
    if gain <= 2 * error and not (scored and scored.partial):
        reasons.append("it is not shown to predict later steps better than no network")
    if estimate and not estimate.warnings and not estimate.low <= network.p[0] <= estimate.high:
        reasons.append("the data points to another p")
    if reasons:
        return "fair", f"Treat the findings as leads: {'; '.join(reasons)}."
    if gain <= 2 * error:
        return "good", f"The findings {TOO_FEW_SCORED}"
    return (
        "good",
        "The findings can be trusted as far as the data can tell: every check passed, "
        "and the network predicts later steps better than no network.",
    )


def furthest_astray(
    predicted: np.ndarray, seen: np.ndarray, margin: np.ndarray
) -> tuple[float, float] | None:
    """The chance and frequency of the worst group, if it is off by a fifth, and well past noise."""
    gap = abs(seen - predicted)
    astray = gap * (gap > 2 * margin) * (gap > np.minimum(predicted, 1 - predicted) / 5)
    return (predicted[astray.argmax()], seen[astray.argmax()]) if astray.any() else None


def _estimate_p(found: Assessment, model: NetworkModule) -> PEstimate | None:
    """Only where the fit takes one p for everything, and the rates are steady enough to show it."""
    options, seen = found.fitted.options, found.fitted.observations
    moves = found.fitted.background is not None and found.fitted.background.moves
    if model.estimate or options.as_published or np.ptp(seen.recording.p) or moves:
        return model.estimate
    try:
        return profile_p(seen, options, MOST_PROFILED_CELLS)
    except InputError:  # too few steps for the spare lags, or each pair has its own window
        return None


def findings_of(network: Network) -> list[dict[str, Any]]:
    return as_shown(network.edges(FDR).to_dicts())


def describe(network: Network, events: Events) -> list[str]:
    """What the terminal shows before the findings."""
    return []


def tables(network: Network, seen: Observations) -> dict[str, Any]:
    """What a run writes beside edges.csv."""
    return {}


def write_report(run: Run, network: Network, found: Assessment) -> None:
    with phase("Trying other values of p", run.progress):
        edges = as_shown(network.edges().to_dicts(), FDR)
        sweep = sensitivity(found, network, run.model.p_range) if edges else None
    with phase("Estimating p", run.progress):
        estimate = _estimate_p(found, run.model)
    holding = set(sweep.table.filter("holds")["source", "target", "lag"].rows() if sweep else ())
    for edge in edges:
        edge["holds"] = (edge["source"], edge["target"], edge["lag"]) in holding
    findings = [edge for edge in edges if edge["q_value"] <= FDR]
    page: dict[str, Any] = {
        "held_back": held_back(network),
        "misfits": bool(found.warnings),
        "advice": advise_width(run.data.events) if run.data.path else "",
        "estimate": estimate,
        "widest": WIDEST_OF_USE,
        "nodes": zip(
            network.nodes,
            cells_by_node(run.data.events).tolist(),
            network.p.tolist(),
            network.nu.tolist(),
            strict=True,
        ),
        "num_edges": len(edges),
        "num_passing": len(findings),
        "on_itself": share_on_itself(findings),
        "num_holding": sum(edge["holds"] for edge in edges),
        "edges": edges[:EDGES_LISTED],
        "sweep": sweep,
        "windows": not found.fitted.design.screened,
    }
    figures = {}
    if sweep:
        figures = {
            "graph": plots.plot_graph(network, FDR),
            "heat_map": plots.plot_heat_map(network),
            "intervals": plots.plot_intervals(network),
            "sweep": plots.plot_sweep(sweep.table),
        }
    page |= held_out_section(run, network, found.fitted.options)
    if scored := page["held_out"]:
        groups = in_groups(scored.expected, scored.outcomes)
        figures["calibration"], page["astray"] = plot_groups(*groups), furthest_astray(*groups)
    with phase("Counting coincidences", run.progress):
        figures["course"] = plot_course(course_of(found.fitted), network.nodes)
        if curves := coincidences_of(found.fitted, network, FDR):
            figures["coincidences"] = plot_coincidences(curves, network.lags)
    if estimate and len(estimate.profile) and not estimate.warnings:
        figures["profile"] = plot_profile(estimate, network.p[0].item())
    page["grade"], page["verdict"] = verdict(network, scored, estimate, page["misfits"])
    render(run, "binary.html", page, figures, network)
