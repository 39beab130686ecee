"""One self-contained page about a run: what the reports on both families share."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from torchbar import Network
from torchbar.checks import Grave
from torchbar.support.progress import phase
from torchbar.support.storage import write_text

from ..newton.module import NetworkModule
from ..runs.data import EventData
from ..runs.tables import interval_in_words
from .evaluation import FDR
from .summary import facts
from .words import duration

EDGES_LISTED = 100


def periods_of(network: Network) -> list[float]:
    """Of the background's cycles, in steps."""
    if not (network.timeline and (background := network.timeline.background)):
        return []
    return (2 * np.pi / background.frequencies[background.amplitudes.any(1)]).tolist()


def render(
    path: Path,
    template: str,
    page: dict[str, Any],
    figures: dict[str, Figure],
    network: Network,
    model: NetworkModule,
    data: EventData,
    progress: bool,
) -> None:
    background = network.timeline.background if network.timeline else None
    settings = dict(model.hparams) | {"lags": model.options.lags}
    page |= {
        "network": network,
        "fdr": FDR,
        "grave": [message for message in network.warnings if isinstance(message, Grave)],
        "facts": facts(data.events, network.family.counted),
        "fitted_steps": data.split,
        "settings": {k: v for k, v in settings.items() if v is not None and model.options.takes(k)},
        "passes": model.fit.passes,
        "background": background,
        "cycles": [duration(period, data.events) for period in periods_of(network)],
        "learned": model.options.learns_background,
        "estimated": model.estimate is not None,
        "p_varies": bool(np.ptp(model.seen.recording.p)),
    }
    write_page(path, template, page, figures, progress)


def write_page(
    path: Path, template: str, page: dict[str, Any], figures: dict[str, Figure], progress: bool
) -> None:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters["as"], templates.filters["interval"] = format, interval_in_words
    with phase("Drawing", progress):
        images = {name: _as_data_url(figure) for name, figure in figures.items()}
    write_text(path, templates.get_template(template).render(images=images, **page))


def _as_data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
