"""A fitted network: its weights, and the table of its edges."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..checks import InputError, check_share, listing, warn
from ..families.base import Family
from ..families.binary import BINARY
from ..hawkes import HawkesProcess
from ..process import BARProcess
from ..support.lazy import pl
from ..support.storage import PathLike, save_archive
from ..support.tensors import count_lags
from .binary_predictor import LogitPredictor
from .timeline import Timeline
from .uncertainty import Uncertainty, from_fields

if TYPE_CHECKING:
    import networkx

FILE_NAME = "network.npz"
FORMAT_VERSION = 6
MAX_Q_TO_WARN = 1e-4  # of a zero weight; the default penalty also drops a few weaker effects
TENSORS = ("A", "nu", "p", "covariate_weights")
FORMER_NAMES = {"_pending": "evidence"}
HEADER_FIELDS = ("nodes", "covariates", "calendar", "converged", "warnings")


class LagKey(int):
    """A lag as the key of an edge. GraphML takes `str(key)` for an id, which must be unique."""

    label: str

    def __new__(cls, lag: int, label: str = "") -> "LagKey":
        key = super().__new__(cls, lag)
        key.label = label
        return key

    def __str__(self) -> str:
        return self.label

    def __format__(self, spec: str) -> str:
        return format(int(self), spec)


@dataclass(eq=False, repr=False)
class Network:
    """The result of `fit_network`. Its tensors are float64, on the CPU.

    Attributes:
        A: The weights, `A[target, source]`, with shape `(M, L*M)` and lag 1 first.
        nu: The baseline logits, with the background at its average and every covariate at zero.
        nodes: The node names.
        p: The fraction recorded that the fit assumed for each node, on average over time.
        covariates: The names of the covariates, with the columns of calendar terms last.
        covariate_weights: Their weights, with shape `(M, len(covariates))`.
        calendar: The calendar terms in use.
        converged: Whether every row reached the tolerance.
        warnings: What the fit warned of.
    """

    A: Tensor
    nu: Tensor
    nodes: list[str]
    p: Tensor
    covariates: list[str]
    covariate_weights: Tensor
    calendar: list[str]
    converged: bool
    warnings: list[str]
    evidence: Uncertainty | Callable[[], Uncertainty] = field(kw_only=True)
    timeline: Timeline | None = field(default=None, kw_only=True)  # absent from format version 1
    predictor: Any = field(default=None, kw_only=True)  # or a function that fits it
    family: ClassVar[Family] = BINARY
    parts: ClassVar[dict[str, type]] = {"predictor": LogitPredictor}  # computed on first use
    held_back_by: ClassVar[tuple[str, str]] = "penalty", "lam or strictness, or raise radius,"

    def __repr__(self) -> str:
        edges = self.A.detach().cpu().numpy() != 0
        if not callable(self.evidence) and self.evidence.tested.shape == edges.shape:
            edges &= self.evidence.listed
        return f"Network({len(self.nodes)} nodes, {edges.sum()} edges, lags={self.lags})"

    def __getstate__(self) -> dict[str, Any]:
        evidence = self.evidence() if callable(self.evidence) else self.evidence
        return vars(self) | {"evidence": evidence} | {n: self.settled(n) for n in self.parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({FORMER_NAMES.get(name, name): value for name, value in state.items()})
        self.evidence = from_fields(vars(self.evidence))

    def settled(self, name: str) -> Any:
        """One of `parts`, computed now if it is still a deferred function."""
        if callable(part := getattr(self, name)):
            setattr(self, name, part := part())
        return part

    def predictor_of_nodes(self) -> Any:
        """For a network whose nodes may since have been reordered or subsetted."""
        predictor = self.settled("predictor")
        fitted = self.timeline.span.nodes if self.timeline else []
        if predictor and set(self.nodes) <= set(fitted) and len(fitted) == len(predictor.rest):
            return predictor.of_nodes(np.array([*map(fitted.index, self.nodes)]))
        return predictor if predictor and len(predictor.rest) == len(self.A) else None

    @property
    def lags(self) -> int:
        return self.A.shape[1] // len(self.nodes)

    def lags_of_columns(self) -> np.ndarray:
        return np.arange(self.A.shape[1]) // len(self.nodes) + 1

    def bare_process(self) -> Any:
        return BARProcess.from_parameters(self.A, self.nu)

    def offset_by(self, offsets: Tensor) -> Tensor:
        return self.nu + offsets

    @property
    def process(self) -> Any:
        """The process with `A` and `nu`. Unless given an offset, `sample` follows `baseline()`."""
        process = self.bare_process()
        if self.covariates or (self.timeline and self.timeline.background):
            process.default_offset = partial(
                _replay, timeline_of(self), self.covariate_weights.numpy(), self.covariates
            )
        return process

    def baseline(self) -> Tensor:
        """`nu` with the covariates and the background, over the fitted steps: `(T, M)`."""
        if (timeline := timeline_of(self)) is None:
            raise InputError(
                "This network has no record of its fitted steps: it was saved without them by "
                "torchbar 0.1, or altered. Its baseline is nu plus the covariates' effect. Fit it "
                "again to use baseline()."
            )
        offsets = timeline.offsets(self.covariate_weights.numpy(), np.arange(len(timeline.span)))
        return self.offset_by(torch.from_numpy(offsets))

    @property
    def _uncertainty(self) -> Uncertainty:
        # It costs a pass over the data, which sweeps and searches have no use for.
        if callable(self.evidence):
            self.evidence = self.evidence()
        if self.evidence.tested.shape != self.A.shape:
            raise InputError(
                "The network's tests are for the A that was fitted, and this one has another "
                "shape. Filter the table of edges instead, or fit again with fewer nodes."
            )
        return self.evidence

    @property
    def standard_errors(self) -> Tensor:
        """For every pair, shaped like `A`. Those that could not be tested have a large one."""
        return torch.from_numpy(self._uncertainty.standard_errors)

    @property
    def p_values(self) -> Tensor:
        """For every pair, shaped like `A`: two-sided, against a weight of zero."""
        return torch.from_numpy(self._uncertainty.p_values)

    def intervals(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper confidence limits of every pair, about unpenalised estimates.

        They hold 0 exactly when the p-value is at least `1 - level`, and are widened if need be to
        hold a non-zero weight that was shrunk. Where the data bounds a weight on one side only, the
        other limit is infinite.
        """
        lowest, highest = self._uncertainty.limits(check_share(level, "level", 0.95))
        weights = np.where((A := self.A.detach().numpy()) != 0, A, np.nan)
        limits = np.fmin(lowest, weights), np.fmax(highest, weights)
        low, high = (torch.from_numpy(each.clip(self.family.least_weight)) for each in limits)
        return low, high

    @cached_property
    def _q_values(self) -> np.ndarray:
        return self._uncertainty.q_values()

    def edges(self, fdr: float | None = None) -> "pl.DataFrame":
        """The non-zero weights, strongest first, as a polars table.

        Its columns are source, target, lag, weight, standard_error, the 95% limits low and high,
        p_value, and q_value: the least false discovery rate at which the edge is reported.
        With `lag_basis="auto"` a pair has one row: lag is its delay, and a further column, width,
        tells at how many lags from there on it has that weight.

        Arguments:
            fdr: Keep only the edges that pass at this false discovery rate, such as 0.1.
        """

        keep, (low, high) = reported(self, fdr), self.intervals()
        if fdr is not None and (message := held_back(self)) and message not in self.warnings:
            self.warnings.append(message)
            warn(message)
        numbers = {
            "weight": self.A,
            "standard_error": self.standard_errors,
            "low": low,
            "high": high,
            "p_value": self.p_values,
            "q_value": self._q_values,
        }
        columns = {name: np.asarray(values)[keep] for name, values in numbers.items()}
        table = pair_table(self, keep).with_columns(**columns)
        return table.sort(pl.col("weight").abs(), descending=True, maintain_order=True)

    def to_networkx(self, fdr: float | None = None) -> "networkx.DiGraph":
        """The edges as a `DiGraph`, or with several lags a `MultiDiGraph` keyed by lag."""
        try:
            import networkx
        except ImportError:
            raise ImportError("to_networkx needs networkx: pip install networkx") from None

        simple = self.A.shape[1] == len(self.nodes)
        graph = networkx.DiGraph() if simple else networkx.MultiDiGraph()
        for node, nu in zip(self.nodes, self.nu.tolist(), strict=True):
            graph.add_node(node, nu=nu)
        for number, edge in enumerate(self.edges(fdr).iter_rows(named=True)):
            key = () if simple else (LagKey(edge["lag"], f"e{number}"),)
            graph.add_edge(edge.pop("source"), edge.pop("target"), *key, **edge)
        return graph

    def save(self, path: PathLike) -> None:
        """Write a versioned NumPy archive to `path`, or as `network.npz` if that is a folder."""
        save_archive(network_file(path), "network", FORMAT_VERSION, *self.to_archive())

    def to_archive(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {name: getattr(self, name).numpy() for name in TENSORS}
        arrays |= vars(self._uncertainty)
        facts = {name: getattr(self, name) for name in HEADER_FIELDS}
        if (timeline := timeline_of(self)) is not None:
            facts["timeline"], parts = timeline.to_archive()
            arrays |= parts
        for name in self.parts:
            if (part := self.settled(name)) is not None:
                arrays |= {f"{name}_{key}": values for key, values in vars(part).items()}
        return facts, arrays

    @classmethod
    def from_archive(cls, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Network":
        facts.update((name, torch.from_numpy(arrays.pop(name))) for name in TENSORS)
        if "timeline" in facts:
            facts["timeline"] = Timeline.from_archive(facts["timeline"], arrays, facts)
        for name, kind in cls.parts.items():
            if stored := [key for key in arrays if key.startswith(f"{name}_")]:
                facts[name] = kind(**{k.removeprefix(f"{name}_"): arrays.pop(k) for k in stored})
        return cls(**facts, evidence=from_fields(arrays))


Model = Network | BARProcess | HawkesProcess


def _replay(
    timeline: Timeline | None, effects: np.ndarray, names: list[str], steps: int
) -> Tensor | None:
    if timeline is None:
        warn(f"The sample has {listing(names)} at zero. Pass the covariates' effect as offset.")
        return None
    fitted = len(timeline.span)
    if steps > fitted:
        warn(
            f"The background and the covariates are known for {fitted:,} steps, so the sample "
            "repeats them. Pass offset for others."
        )
    return torch.from_numpy(timeline.offsets(effects, np.arange(steps) % fitted))


def timeline_of(model: Model) -> Timeline | None:
    """The timeline for the model's nodes. Checks the sizes of the parts that a user may set."""
    count_lags(model.A)
    size = len(model.A)
    sizes = {"nu": len(model.nu) if model.nu.ndim == 1 else size}
    if isinstance(model, Network):
        sizes["nodes"] = len(model.nodes)
        sizes["covariate_weights"] = len(model.covariate_weights) if model.covariates else size
    for name, found in sizes.items():
        if found != size:
            raise InputError(f"The model's A has {size} rows, but its {name} has {found} entries.")
    if not isinstance(model, Network) or model.timeline is None:
        return None
    return model.timeline.of_nodes(model.nodes)


def reported(network: Network, fdr: float | None) -> np.ndarray:
    """A mask of the edges that `network.edges(fdr)` lists."""
    edges = (network.A.numpy() != 0) & listed(network)
    return edges if fdr is None else edges & (network._q_values <= check_share(fdr, "fdr", 0.1))


def uncertainty_of(network: Network) -> Uncertainty:
    return network._uncertainty


def listed(network: Network) -> np.ndarray:
    """The entries of `A` that stand for an edge: all, or the first lag of each pair's window."""
    return network._uncertainty.listed


def held_back(network: Network) -> str:
    """A warning if highly significant pairs have a weight of zero; else an empty string."""
    hidden = (network.A.numpy() == 0) & listed(network) & (network._q_values < MAX_Q_TO_WARN)
    if not hidden.any():
        return ""
    p_values = network.p_values.numpy()[hidden]
    source, target, *_ = pair_table(network, hidden).row(int(p_values.argmin()))
    cause, advice = network.held_back_by
    return (
        f"The {cause} holds at zero {len(p_values):,} weight(s) that are highly significant, "
        f"such as {source!r} -> {target!r} with a p-value of {max(p_values.min(), 1e-300):.0e}. "
        f"Lower {advice} to see them."
    )


def pair_table(network: Network, mask: np.ndarray) -> "pl.DataFrame":
    """The source, target and lag of each entry of a mask that is indexed like `A`."""

    targets, columns = np.nonzero(mask)
    lags, sources = network.lags_of_columns()[columns], columns % len(network.nodes)
    names = pl.Series(network.nodes, dtype=pl.String)
    table = {"source": names.gather(sources), "target": names.gather(targets), "lag": lags}
    return pl.DataFrame(table | network._uncertainty.columns(mask))


def network_file(path: PathLike) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path
