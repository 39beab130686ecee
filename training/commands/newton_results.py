"""What a run of the Newton solver saves, and says of its network."""

from dataclasses import replace
from functools import partial
from typing import Any

from torchbar import Network
from torchbar.networks.network import held_back
from torchbar.plots import plot_heat_map
from torchbar.support.progress import phase

from ..report import binary, counts
from ..report.evaluation import FDR
from ..runs.folder import Run
from ..runs.tables import interval_in_words, share_on_itself, write_csv
from .publish import Results

PRESENTED_BY: dict[str, Any] = {"binary": binary, "counts": counts}
EDGES_SHOWN = 10
UNCHECKED = "The run stopped before it checked this fit or tested its edges. Resume it to do so."


def save(run: Run) -> Results:
    model, data, file = run.model, run.data, run.folder / "network.npz"
    family, estimate = PRESENTED_BY[model.options.family], model.estimate
    # What the passes found is safe before anything slow begins.
    replace(model.driver.sketch(), warnings=[UNCHECKED]).save(file)
    with phase("Checking the fit and testing the edges", run.progress):
        network, found = model.driver.assess()
        network.warnings[:0] = data.events.summary.get("warnings", [])
        network.warnings += estimate.warnings if estimate else []
        network.warnings += filter(None, [held_back(network)])
        network.save(file)
    tables = {"edges.csv": network.edges()} | family.tables(network, model.seen[: data.split])
    for name, table in tables.items():
        write_csv(table, run.folder / name)

    lines = [f"{'Converged' if network.converged else 'Stopped'} after {model.fit.passes} passes."]
    if estimate:
        lines += [f"Estimated p: {estimate.p:.2f}, from {estimate.low:.2f} to {estimate.high:.2f}."]
    if network.timeline.background is not None:
        lines += ["The baselines move over time, and the fit allows for that."]
    lines += family.describe(network, data.events)
    lines += _describe_edges(network, family.findings_of(network))
    if (error := (metrics := model.metrics()).get("squared_error")) is not None:
        empty = data.truth.A.detach().square().sum()
        lines += [f"Squared error: {error:.3g}, against {empty:.3g} for no edges."]
    return Results(
        ["edges.csv", file.name, *[*tables][1:]],
        lines,
        network.warnings,
        metrics,
        partial(family.write_report, run, network, found),
        {"A": partial(plot_heat_map, network)},
    )


def _describe_edges(network: Network, findings: list[dict[str, Any]]) -> list[str]:
    rate = f"a false discovery rate of {FDR:.0%}"
    if not findings and held_back(network):
        return [f"No finding at {rate}, but only because of the penalty: see the warning."]
    if not findings:
        return [
            f"No edge stands out from the noise{'' if network.converged else ' so far'}, at {rate}."
        ]
    shown = findings[:EDGES_SHOWN]
    names = [f"{edge['source']} -> {edge['target']}" for edge in shown]
    title = f"first {len(shown)}" if len(findings) > len(shown) else "edge"
    width = max(len(title), *map(len, names))
    lags = max(3, *(len(edge["lags"]) for edge in shown))
    lines = [f"Findings at {rate}: {len(findings):,}{share_on_itself(findings)}.", ""]
    lines.append(f"  {title:{width}}  {'lag':>{lags}}  weight    95% interval   p-value")
    for name, edge in zip(names, shown, strict=True):
        p_value = "< 1e-99" if edge["p_value"] < 1e-99 else f"{edge['p_value']:.1e}"
        numbers = f"{edge['weight']:+6.2f}  {interval_in_words(edge):>14}  {p_value:>8}"
        lines.append(f"  {name:{width}}  {edge['lags']:>{lags}}  {numbers}")
    return lines
