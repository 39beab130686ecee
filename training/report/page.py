"""One self-contained page about a run: what the reports on both families share."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchbar import Network
from torchbar.checks import Grave
from torchbar.support.progress import phase
from torchbar.support.storage import write_text

from ..runs.folder import Run
from ..runs.tables import interval_in_words
from .evaluation import FDR
from .summary import facts
from .words import cycles_in_words, roughly, to_digits

EDGES_LISTED = 100


def render(
    run: Run, template: str, page: dict[str, Any], figures: dict[str, Figure], network: Network
) -> None:
    model, background = run.model, network.timeline.background if network.timeline else None
    cycles = background.frequencies[background.amplitudes.any(1)] if background else np.zeros(0)
    settings = dict(model.hparams) | {"lags": model.options.lags}
    page |= {
        "network": network,
        "fdr": FDR,
        "grave": [message for message in network.warnings if isinstance(message, Grave)],
        "settings": {k: v for k, v in settings.items() if v is not None and model.options.takes(k)},
        "passes": model.fit.passes,
        "background": background,
        "cycles": cycles_in_words(cycles, run.data.events),
        "p_range": model.p_range,
        "learned": model.options.learns_background,
        "estimated": model.estimate is not None,
        "p_varies": bool(np.ptp(model.seen.recording.p)),
    }
    write_page(run, template, page, figures, network.family.counted)


def write_page(
    run: Run, template: str, page: dict[str, Any], figures: dict[str, Figure], counted: bool
) -> None:
    page |= {"facts": facts(run.data.events, counted), "fitted_steps": run.data.split}
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters |= {"as": format, "interval": interval_in_words}
    templates.filters |= {"roughly": roughly, "to_digits": to_digits}
    with phase("Drawing", run.progress):
        images = {name: _as_data_url(figure) for name, figure in figures.items()}
    text = templates.get_template(template).render(images=images, **page)
    write_text(run.folder / "report.html", text)


def _as_data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})  # savefig draws twice
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
