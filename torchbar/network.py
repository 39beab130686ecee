"""A fitted network: its weights, their uncertainty, and its file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .checks import InputError, check_share
from .process import BARProcess
from .storage import PathLike, load_archive, save_archive

if TYPE_CHECKING:
    import networkx
    import polars as pl

__all__ = ["Network", "load_network"]

FILE_NAME = "network.npz"
FORMAT_VERSION = 1
TENSORS = ("A", "nu", "p", "covariate_weights")
FORMER_NAMES = {"_pending": "evidence"}
FACTS = ("nodes", "covariates", "calendar", "converged", "warnings")


@dataclass(frozen=True)
class Uncertainty:
    """Arrays shaped like `A`. Pairs that could not be tested have a p-value of 1."""

    estimates: np.ndarray
    standard_errors: np.ndarray
    p_values: np.ndarray
    tested: np.ndarray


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
        nu: The baseline logits, with every covariate at zero.
        nodes: The node names.
        p: The fraction recorded that the fit assumed for each node.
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

    def __repr__(self) -> str:
        edges = int(self.A.count_nonzero())
        return f"Network({len(self.nodes)} nodes, {edges} edges, lags={self.lags})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"evidence": self._uncertainty}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({FORMER_NAMES.get(name, name): value for name, value in state.items()})

    @property
    def lags(self) -> int:
        return self.A.shape[1] // len(self.nodes)

    @property
    def process(self) -> BARProcess:
        """The process with these parameters, and every covariate at zero."""
        return BARProcess.from_parameters(self.A, self.nu)

    @property
    def _uncertainty(self) -> Uncertainty:
        # It costs a pass over the data, which sweeps and searches have no use for.
        if callable(self.evidence):
            self.evidence = self.evidence()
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
        """The lower and upper confidence limits of every pair, centred on unpenalised estimates."""
        check_share(level, "level", 0.95)
        margin = NormalDist().inv_cdf((1 + level) / 2) * self.standard_errors
        centre = torch.from_numpy(self._uncertainty.estimates)
        return centre - margin, centre + margin

    @cached_property
    def _q_values(self) -> np.ndarray:
        from scipy.stats import false_discovery_control

        tested, q_values = self._uncertainty.tested, np.ones(self.A.shape)
        q_values[tested] = false_discovery_control(self._uncertainty.p_values[tested])
        return q_values

    def edges(self, fdr: float | None = None) -> "pl.DataFrame":
        """The non-zero weights, strongest first, as a polars table.

        Its columns are source, target, lag, weight, standard_error, the 95% limits low and high,
        p_value, and q_value: the least false discovery rate at which the edge is reported.

        Arguments:
            fdr: Keep only the edges that pass at this false discovery rate, such as 0.1.
        """
        import polars as pl

        keep, (low, high) = reported(self, fdr), self.intervals()
        numbers = {
            "weight": self.A,
            "standard_error": self.standard_errors,
            "low": low,
            "high": high,
            "p_value": self.p_values,
            "q_value": self._q_values,
        }
        columns = {name: np.asarray(values)[keep] for name, values in numbers.items()}
        table = pair_table(self.nodes, keep).with_columns(**columns)
        return table.sort(pl.col("weight").abs(), descending=True, maintain_order=True)

    def to_networkx(self, fdr: float | None = None) -> "networkx.DiGraph":
        """The edges as a `DiGraph`, or with several lags a `MultiDiGraph` keyed by lag."""
        try:
            import networkx
        except ImportError:
            raise ImportError("to_networkx needs networkx: pip install networkx") from None

        graph = networkx.DiGraph() if self.lags == 1 else networkx.MultiDiGraph()
        for node, nu in zip(self.nodes, self.nu.tolist(), strict=True):
            graph.add_node(node, nu=nu)
        for number, edge in enumerate(self.edges(fdr).iter_rows(named=True)):
            key = () if self.lags == 1 else (LagKey(edge["lag"], f"e{number}"),)
            graph.add_edge(edge.pop("source"), edge.pop("target"), *key, **edge)
        return graph

    def save(self, path: PathLike) -> None:
        """Write a versioned NumPy archive to `path`, or as `network.npz` if that is a folder."""
        arrays = {name: getattr(self, name).numpy() for name in TENSORS} | vars(self._uncertainty)
        facts = {name: getattr(self, name) for name in FACTS}
        save_archive(_file_at(path), "network", FORMAT_VERSION, facts, arrays)


def reported(network: Network, fdr: float | None) -> np.ndarray:
    """A mask of the edges that `network.edges(fdr)` lists."""
    edges = network.A.numpy() != 0
    return edges if fdr is None else edges & (network._q_values <= check_share(fdr, "fdr", 0.1))


def pair_table(nodes: list[str], mask: np.ndarray) -> "pl.DataFrame":
    """The source, target and lag of each entry of a mask that is indexed like `A`."""
    import polars as pl

    targets, columns = np.nonzero(mask)
    lags, sources = np.divmod(columns, len(nodes))
    names = pl.Series(nodes, dtype=pl.String)
    return pl.DataFrame(
        {"source": names.gather(sources), "target": names.gather(targets), "lag": lags + 1}
    )


def load_network(path: PathLike) -> Network:
    """Open a saved network, or the one in a run's folder."""
    facts, arrays = load_archive(_file_at(path), "network", FORMAT_VERSION)
    try:
        facts.update((name, torch.from_numpy(arrays.pop(name))) for name in TENSORS)
        return Network(**facts, evidence=Uncertainty(**arrays))
    except (KeyError, TypeError):
        raise InputError(f"{path} is damaged: parts of the network are missing.") from None


def _file_at(path: PathLike) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path
