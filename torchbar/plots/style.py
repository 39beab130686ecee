"""What the plots share: colours, frames, and names drawn as they are written."""

import os
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..checks import listing, warn
from ..events import Events, labels_at, trials_at

RAISES, LOWERS, NEUTRAL = "#b2182b", "#2166ac", "#777777"


def as_text(names: Iterable[str]) -> dict[str, Any]:
    """Text properties under which `$5` stays as it is, and any script finds an installed font."""
    families, missing = _fonts_for(frozenset("".join(names)), tuple(rcParams["font.family"]))
    if missing:
        warn(
            f"No installed font has {listing(sorted(missing), 5)}, so the plots show boxes for "
            "them. Install one, such as Noto Sans CJK, and delete matplotlib's font cache."
        )
    return {"parse_math": False, "usetex": False, "family": families}


@cache
def _fonts_for(letters: frozenset[str], usual: tuple[str, ...]) -> tuple[list[str], set[str]]:
    def lacks(path: str, wanted: Iterable[str]) -> set[str]:
        font = font_manager.get_font(path)
        return {c for c in wanted if c.isprintable() and not font.get_char_index(ord(c))}

    families = list(usual)
    missing = lacks(font_manager.findfont(font_manager.FontProperties(family=families)), letters)
    installed = font_manager.fontManager.ttflist
    for font in sorted(installed, key=lambda f: ("Sans" not in f.name, f.name)):
        # Last Resort has a box for every letter.
        usable = missing and "Last Resort" not in font.name and os.path.exists(font.fname)
        if usable and (rest := lacks(font.fname, missing)) != missing:
            families, missing = [*families, font.name], rest
    return families, missing


def blank_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def new_figure(width: float, height: float) -> tuple[Figure, Axes]:
    figure = blank_figure(width, height)
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def add_legend(figure: Figure, columns: int, place: Any = "outside upper center") -> None:
    """One legend outside the panels, with the labels of the first."""
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc=place, ncols=columns, frameon=False)


def axis_labels(events: Events, steps: np.ndarray) -> list[str]:
    """Trials lie end to end, and their own times would start again with each."""
    if len(events.origins) > 1:
        return [f"trial {k:,}" for k in trials_at(events, steps) + 1]
    return labels_at(events, steps)


def time_ticks(axes: Axes, steps: np.ndarray, labels: list[str], count: int = 5) -> None:
    ticks = np.unique(np.linspace(0, len(labels) - 1, count).astype(int))
    axes.set_xticks(steps[ticks], [labels[i][:19].replace("T", "\n") for i in ticks], size=9)
    axes.set(xlabel="time", xlim=steps[[0, -1]])


def shorten(name: str, most: int = 22) -> str:
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def edge_name(edge: dict[str, Any], with_lag: bool) -> str:
    lag = f" (lag{'s' * ('-' in edge['lags'])} {edge['lags']})" if with_lag else ""
    return f"{shorten(edge['source'], 16)} → {shorten(edge['target'], 16)}{lag}"


def say_nothing_to_draw(axes: Axes, text: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, ha="center", color=NEUTRAL, transform=axes.transAxes)
