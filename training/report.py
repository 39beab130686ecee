"""One self-contained page about a run."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from torchbar import InputError, Network, plots
from torchbar.checks import Grave
from torchbar.events import cells_by_node
from torchbar.evidence.assessment import Assessment
from torchbar.plots.checks import plot_coincidences, plot_course, plot_profile
from torchbar.progress import phase
from torchbar.selection.profile import WIDEST_OF_USE, PEstimate, profile_p
from torchbar.storage import write_text

from .data import EventData
from .evaluation import FDR, HeldOut, held_out, sensitivity
from .exhibits import coincidences_of, course_of
from .module import NetworkModule
from .summary import advise_width, facts
from .tables import interval_in_words

EDGES_LISTED = 100
MOST_PROFILED_CELLS = 4_000_000


def verdict(
    network: Network, scored: HeldOut | None, estimate: PEstimate | None
) -> tuple[str, str]:
    """How far to trust the network: a grade, and the reason in a sentence."""
    gain, error = (
        (scored.scores[1].recorded_gain, scored.scores[1].recorded_error) if scored else (0, 0)
    )
    if any(isinstance(message, Grave) for message in network.warnings):
        return "poor", "Do not rely on this network: the fit failed a check that it depends on."
    if network.edges(FDR).is_empty():
        return "fair", "There is no finding to trust or doubt: no edge stands out from the noise."
    if gain < -2 * error:
        return "poor", "Do not rely on this network: it predicts later steps worse than no network."
    reasons = (
        ["the checks below found that the model does not fit in every way"]
        if network.warnings
        else []
    )
    if gain <= 2 * error:
        reasons.append("it is not shown to predict later steps better than no network")
    if estimate and not estimate.warnings and not estimate.low <= network.p[0] <= estimate.high:
        reasons.append("the data points to another p")
    if reasons:
        return "fair", f"Treat the findings as leads: {'; '.join(reasons)}."
    return (
        "good",
        "The findings can be trusted as far as the data can tell: every check passed, "
        "and the network predicts later steps better than no network.",
    )


def _estimate_p(found: Assessment, model: NetworkModule) -> PEstimate | None:
    """Only where the fit takes one p for everything."""
    problem, seen = found.fit.problem, found.fit.problem.stream.observations
    if model.estimate or problem.options.as_published or np.ptp(seen.recording.p):
        return model.estimate
    try:
        return profile_p(seen, problem.options, MOST_PROFILED_CELLS)
    except InputError:  # too few steps for the spare lags
        return None


def write_report(
    path: Path,
    network: Network,
    found: Assessment,
    model: NetworkModule,
    data: EventData,
    progress: bool,
) -> None:
    with phase("Trying other values of p", progress):
        sweep, edges = sensitivity(found, network), network.edges()
    with phase("Estimating p", progress):
        estimate = _estimate_p(found, model)
    holding = set(sweep.table.filter("holds").select("source", "target", "lag").rows())
    page: dict[str, Any] = {
        "network": network,
        "fdr": FDR,
        "facts": facts(data.events),
        "advice": advise_width(data.events) if data.path else "",
        "fitted_steps": data.split,
        "settings": {
            name: value
            for name, value in model.hparams.items()
            if value is not None and name[0] != "_"
        },
        "passes": model.fit.passes,
        "background": found.solver.frame.background,
        "periods": _periods(found),
        "learned": model.fit.learning,
        "estimate": estimate,
        "estimated": model.estimate is not None,
        "widest": WIDEST_OF_USE,
        "p_varies": bool(np.ptp(model.seen.recording.p)),
        "nodes": zip(
            network.nodes,
            cells_by_node(data.events).tolist(),
            network.p.tolist(),
            network.nu.tolist(),
            strict=True,
        ),
        "num_edges": len(edges),
        "num_passing": len(network.edges(FDR)),
        "edges": edges.sort(edges["q_value"] > FDR, maintain_order=True)
        .head(EDGES_LISTED)
        .to_dicts(),
        "sweep": sweep,
        "holding": holding,
    }
    figures = {
        "graph": plots.plot_graph(network, FDR),
        "heat_map": plots.plot_heat_map(network),
        "intervals": plots.plot_intervals(network),
        "sweep": plots.plot_sweep(sweep.table),
    }
    with phase("Scoring held-out steps", progress):
        try:
            page["held_out"] = scored = held_out(model.seen, found)
            figures["calibration"] = plots.plot_calibration(scored.chances, scored.outcomes)
        except InputError as error:
            page["held_out"], page["why_not"] = None, str(error)
    with phase("Counting coincidences", progress):
        figures["course"] = plot_course(course_of(found.solver), network.nodes)
        if curves := coincidences_of(found.fit, network, FDR):
            figures["coincidences"] = plot_coincidences(curves, network.lags)
    if estimate and len(estimate.profile):
        figures["profile"] = plot_profile(estimate, network.p[0].item())
    page["grade"], page["verdict"] = verdict(network, page["held_out"], estimate)

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters["as"], templates.filters["interval"] = format, interval_in_words
    images = {name: _as_data_url(figure) for name, figure in figures.items()}
    write_text(path, templates.get_template("report.html").render(images=images, **page))


def _periods(found: Assessment) -> list[float]:
    if (background := found.solver.frame.background) is None:
        return []
    return (2 * np.pi / background.frequencies[background.amplitudes.any(1)]).tolist()


def _as_data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
