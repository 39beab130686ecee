"""One self-contained page about a run."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from torchbar import InputError, Network, plots
from torchbar.events import cells_by_node
from torchbar.storage import write_text

from .data import EventData
from .evaluation import FDR, Study, held_out, sensitivity
from .module import NetworkModule
from .summary import advise_width, facts

EDGES_LISTED = 100


def write_report(path: Path, network: Network, model: NetworkModule, data: EventData) -> None:
    study = Study(data.events, model.covariates, model.options, data.split)
    sweep, edges = sensitivity(study, network), network.edges()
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
        "passes": model.solver.passes,
        "nodes": zip(
            network.nodes,
            cells_by_node(data.events).tolist(),
            network.p.tolist(),
            network.nu.tolist(),
            strict=True,
        ),
        "num_edges": len(edges),
        "num_passing": len(network.edges(FDR)),
        "edges": edges.head(EDGES_LISTED).to_dicts(),
        "sweep": sweep,
        "holding": holding,
    }
    figures = {
        "graph": plots.plot_graph(network, FDR),
        "heat_map": plots.plot_heat_map(network),
        "intervals": plots.plot_intervals(network),
        "sweep": plots.plot_sweep(sweep.table),
    }
    try:
        page["held_out"] = scored = held_out(study, network)
        figures["calibration"] = plots.plot_calibration(scored.chances, scored.outcomes)
    except InputError as error:
        page["held_out"], page["why_not"] = None, str(error)

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters["as"] = format
    images = {name: _as_data_url(figure) for name, figure in figures.items()}
    write_text(path, templates.get_template("report.html").render(images=images, **page))


def _as_data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", bbox_inches="tight", metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
