"""The report on a fit of counts."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
import torch

from torchbar import CountNetwork, Events, plots
from torchbar.checks import Grave
from torchbar.counts.phases import CountFit
from torchbar.data.windows import Observations
from torchbar.events import labels_at
from torchbar.plots.counts import plot_sources
from torchbar.selection.sweep import compare_guesses
from torchbar.support.progress import phase

from ..runs.folder import Run
from .count_exhibits import MOST_LISTED_CELLS, course_by_source, true_counts, true_totals
from .evaluation import FDR, whole_fits
from .held_out import TOO_FEW_SCORED, HeldOut, held_out_section
from .page import EDGES_LISTED, render
from .words import (
    delays_in_words,
    effect_in_words,
    findings_of,
    latest_reproduction,
    link_mask,
    map_of,
    over_all,
    overall_shares,
    starts_from_nothing,
    why_so_low,
)

LINKS_IN_WORDS, LINKS_DRAWN, NODES_DRAWN = 5, 40, 3


def verdict(network: CountNetwork, scored: HeldOut | None, misfits: bool) -> tuple[str, str]:
    """How far to trust the answer: a grade, and the reason in a sentence."""
    if any(isinstance(message, Grave) for message in network.warnings):
        return "poor", "Do not rely on this network: it failed the check in red below."
    if not network.A.any():
        return "fair", "No influence stands out: every event is put down to outside causes."
    if scored and scored.constant.gain < -2 * scored.constant.error:
        return "poor", "Do not rely on this network: constant rates predict later steps better."

    links, reasons = bool(link_mask(network).any()), []
    if misfits:
        reasons.append("the checks below found reasons for doubt")
    elif network.warnings:
        reasons.append("there are notes below on how the file was read")
    unclear = not scored or scored.constant.gain <= 2 * scored.constant.error
    if unclear and not (scored and scored.partial):
        reasons.append("the model is not shown to predict later steps better than constant rates")
    elif scored and scored.no_edges.gain < -2 * scored.no_edges.error:
        reasons.append("recent averages predict later steps better without the edges")

    subject = "The links and the shares" if links else "No single link stands out. The shares"
    if reasons or not scored:
        return "fair", f"{subject} are {'leads' if links else 'a guide'}: {'; '.join(reasons)}."
    if unclear or (links and scored.no_edges.gain <= 2 * scored.no_edges.error):
        if scored.partial:
            return "good", f"{subject} {TOO_FEW_SCORED}"
        return "fair", (
            "The shares are a sound guide, since the model predicts later steps better than "
            "constant rates. The links are leads: recent averages predict about as well."
        )
    return "good", (
        f"{subject} can be trusted as far as the data can tell: every check passed, and the model "
        f"predicts later steps better than {'recent averages' if links else 'constant rates'}."
    )


def describe(network: CountNetwork, events: Events) -> list[str]:
    lines = ["Where the true events come from, with 95% intervals:", ""]
    lines += [
        "  {share:4.0%}  {origin} ({low:.0%} to {high:.0%})".format(**row)
        for row in overall_shares(network)
    ]
    name = "Reproduction number" if network.transmission is None else "Mean reproduction number"
    lines += ["", "{}: {:.2f} ({:.2f} to {:.2f}).".format(name, *network.reproduction())]
    lines += filter(None, [latest_reproduction(network, events), why_so_low(network)])
    if network.A.any():
        lines.append(delays_in_words(network, events))
    return [*lines, ""]


def tables(network: CountNetwork, seen: Observations) -> dict[str, Any]:
    """What a run writes beside edges.csv."""
    listed = len(seen) * len(network.nodes) <= MOST_LISTED_CELLS
    true = {"true_counts.csv": true_counts(network, seen)} if listed else {}
    if network.transmission is not None or listed:
        table = network.reproduction_over_time()
        times = np.repeat(labels_at(seen.events, np.arange(len(seen))), len(network.nodes) + 1)
        true["reproduction.csv"] = table.with_columns(pl.col(pl.Float64).round(4), time=times)
    return {"shares.csv": network.shares()} | true


def write_report(run: Run, network: CountNetwork, fit: CountFit) -> None:
    events = run.data.events
    seen, findings, near = fit.problem.observations, findings_of(network), map_of(network)
    links = [edge for edge in findings if edge["source"] != edge["target"]]
    with phase("Trying other values of p", run.progress):
        fits = whole_fits(seen, fit.problem.options, network, run.model.p_range)
    guesses = [guess for _, guess in fits]
    holding = set(compare_guesses(guesses, FDR).filter("holds")["source", "target"].rows())
    fewest, most = (true_totals(fits[end][0])[:, 1] for end in (-1, 0))
    totals = np.c_[true_totals(seen), fewest, most].tolist()
    guess_shares = [*map(overall_shares, guesses)]
    page = held_out_section(run, network, fit.problem.options)
    misfits = bool(set(network.warnings) - set(events.summary.get("warnings", [])))
    page["grade"], page["verdict"] = verdict(network, page["held_out"], misfits)

    shares = network.shares().group_by("node", maintain_order=True).all()
    page |= {
        "links": links,
        "pooled": bool(fit.model.pooled.any()) and overall_shares(network)[-2]["share"] > 0,
        "latest": latest_reproduction(network, events),
        "dated": bool(events.clock and events.clock.dated),
        "why_so_low": why_so_low(network),
        "in_words": [effect_in_words(edge, network, events) for edge in links[:LINKS_IN_WORDS]],
        "findings": findings[:EDGES_LISTED],
        "num_findings": len(findings),
        "holding": holding,
        "misfits": misfits,
        "guesses": guesses,
        "delays": delays_in_words(network, events),
        "near": fit.model.near if near.any() else None,
        "overall": overall_shares(network),
        "guess_shares": guess_shares,
        "too_low": [each.p.mean().item() for each in guesses if starts_from_nothing(each)],
        "guess_links": [int(link_mask(each).sum()) for each in guesses],
        "num_holding": sum((edge["source"], edge["target"]) in holding for edge in links),
        "spread": over_all(guesses, guess_shares),
        "nodes": [*zip(shares.to_dicts(), totals, strict=False)],
        "total": totals[-1],
        "listed": len(seen) * len(network.nodes) <= MOST_LISTED_CELLS,
    }
    course = course_by_source(network, seen, near)
    figures = {"course": plot_sources(course, network.nodes), "shares": plots.plot_shares(network)}
    if network.transmission is not None:
        busiest = np.argsort(-course.recorded.sum(0))[: NODES_DRAWN * (len(network.nodes) > 1)]
        figures["reproduction"] = plots.plot_reproduction(
            network, [network.nodes[j] for j in busiest]
        )
    if network.A.any():
        figures["delays"] = plots.plot_delays(network)
        if len(network.nodes) > 1:
            figures["heat_map"] = plots.plot_heat_map(network)
    if links:
        alone = replace(network, A=network.A * torch.from_numpy(link_mask(network)))
        figures["graph"] = plots.plot_graph(alone, FDR, LINKS_DRAWN)
    render(run, "counts.html", page, figures, network)
