"""The options of a fit, with the defaults that both drivers use."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from .checks import HOW_TO_CHOOSE_P, Degree, InputError, check_choice, check_count, check_degree
from .data.delays import as_delays
from .data.edges import Edges, Map
from .data.recording import varies
from .data.windows import Observations, observe
from .events import Events, without_transitions
from .families.binary import BINARY
from .families.counts import COUNTS
from .support.tensors import check_fraction

NOT_FOR_COUNTS = {
    "q": "their correction is exact, with no series to cut short",
    "penalty": "edges are chosen by their tests, so use strictness",
    "lam": "edges are chosen by their tests, so use strictness",
    "radius": "no ball bounds their weights",
    "lag_basis": "the delays are learned, and all pairs share them",
    "nu": "the events from outside are always fitted",
    "tolerance": "the fit ends once no weight moves by a standard error",
    "missing": "each event is taken to be lost alone. If whole cells are, mark them as not watched",
}
NOT_FOR_WINDOWS = {
    "q": "only the exact loss leaves coincidences that can be tested",
    "penalty": NOT_FOR_COUNTS["penalty"],
    "lam": NOT_FOR_COUNTS["lam"],
}
FAMILIES = {family.name: family for family in (BINARY, COUNTS)}


@dataclass(frozen=True)
class Refinements:
    """Parts of the binary method that can be turned off. No public option does so.

    Attributes:
        diagnostics: The checks of the fit, the background, and the fallback to the likelihood.
        gaps_by_node: An unwatched node costs steps only to the rows that depend on it.
        averaged_background: The drift is a calibrated mean over shifted trees, not one tree.
        shared_input_tests: Placebo tests cover self-edges, and start from no edges at the least
            sign of shared input.
        firm_thresholding: A weight near the threshold is shrunk, and not just kept or dropped.
        early_check: A large fit checks for shared input before its rows fill up.
    """

    diagnostics: bool = True
    gaps_by_node: bool = True
    averaged_background: bool = True
    shared_input_tests: bool = True
    firm_thresholding: bool = True
    early_check: bool = True


@dataclass(frozen=True)
class Options:
    """See `fit_network` for what each one means."""

    p: Any = None  # which is refused, with advice
    q: Degree = "exact"
    lags: Any = None  # for binary events that becomes 1
    penalty: str = "auto"
    lam: float | Literal["auto"] = "auto"
    radius: float | Literal["auto"] = "auto"
    strictness: float = 1.0
    lag_basis: Any = None
    covariates: Any = None
    calendar: Sequence[str] | str | None = None
    allowed: Any = None
    forbidden: Any = None
    self_edges: bool = True
    nu: float | None = None
    tolerance: float = 1e-6
    max_passes: int = 1000
    background: Literal["auto"] | None = "auto"
    missing: str = "events"
    family: str = "binary"
    neighbours: Any = None
    delays: Any = None
    refinements: Refinements = Refinements()

    @classmethod
    def of(cls, p: Any, options: Mapping[str, Any]) -> Self:
        """From the keywords of a function that passes them on to `fit_network`."""
        if unknown := sorted(options.keys() - set(PUBLIC)):
            raise TypeError(f"{unknown[0]!r} is no option of fit_network.")
        return cls(p, **options)

    def __post_init__(self) -> None:
        if self.p is None:
            raise InputError(f"p is missing. {HOW_TO_CHOOSE_P}")
        if not hasattr(self.p, "keys") and not varies(self.p):
            check_fraction(self.p)
        self._check("background", self.background in ("auto", None), "'auto' or None")
        check_choice(self.missing, "missing", ("events", "cells"))
        if check_degree(self.q) == 1:
            raise InputError("q=1 makes the loss linear, with no minimum. Use q=2 or q='exact'.")
        check_choice(self.family, "family", [*FAMILIES])
        if self.lags is not None:
            check_count(self.lags, "lags")
        elif self.family == "binary":
            object.__setattr__(self, "lags", 1)
        if isinstance(self.lag_basis, str):
            self._check("lag_basis", self.chooses_windows, "'auto', a count or a matrix")
        self._refuse_what_does_not_apply()
        self._check("self_edges", self.self_edges in (0, 1), "True or False")
        for name, kind in (("allowed", Edges), ("forbidden", Edges), ("neighbours", Map)):
            if not isinstance(given := getattr(self, name), Edges | None):
                object.__setattr__(self, name, kind(name, given))
        if self.delays is not None:
            object.__setattr__(self, "delays", as_delays(self.delays))
        check_count(self.max_passes, "max_passes")
        check_choice(self.penalty, "penalty", ("auto", "l1"))
        self._check("lam", self.lam == "auto" or 0 <= _real(self.lam) < math.inf, "'auto' or >= 0")
        self._check("radius", self.radius == "auto" or _real(self.radius) > 0, "'auto' or above 0")
        self._check("strictness", 0 < _real(self.strictness) < math.inf, "a number above 0")
        self._check("tolerance", 0 < _real(self.tolerance) < 1e-2, "a number between 0 and 0.01")
        self._check("nu", self.nu is None or math.isfinite(_real(self.nu)), "a number, or None")

    def _refuse_what_does_not_apply(self) -> None:
        if self.family == "binary" and self.neighbours is not None:
            raise InputError('neighbours needs family="counts". For binary events, use allowed.')
        if self.delays is not None and not (self.counted and self.lags is None):
            raise InputError('delays needs family="counts", and sets the lags, so leave those out.')
        setting = 'family="counts"' if self.counted else 'lag_basis="auto"'
        for name, reason in self._unused.items():
            given, default = getattr(self, name), getattr(Options, name)
            if type(given) is not type(default) or given != default:
                raise InputError(f"{name} does not apply to {setting}: {reason}.")

    @property
    def _unused(self) -> dict[str, str]:
        return NOT_FOR_COUNTS if self.counted else NOT_FOR_WINDOWS if self.chooses_windows else {}

    @property
    def chooses_windows(self) -> bool:
        return isinstance(self.lag_basis, str) and self.lag_basis == "auto"

    @property
    def counted(self) -> bool:
        return FAMILIES[self.family].counted

    def takes(self, name: str) -> bool:
        """Whether this kind of fit has such an option."""
        return name in vars(self) and name not in self._unused

    @property
    def as_published(self) -> bool:
        """The paper's estimator minimises its one objective, with no background and no fallback."""
        return self.penalty == "l1" or self.q != "exact" or not self.refinements.diagnostics

    @property
    def learns_background(self) -> bool:
        return self.background is not None and self.nu is None and not self.as_published

    def observe(self, events: Events) -> Observations:
        if not self.refinements.gaps_by_node:
            events = replace(without_transitions(events, events.gaps[:, 1:]), gaps=events.gaps[:0])
        return observe(events, self.p, self.missing, self.covariates, self.calendar)

    def _check(self, name: str, valid: bool, wanted: str) -> None:
        if not valid:
            raise InputError(f"{name} must be {wanted}; got {getattr(self, name)!r}.")

    def permitted(self, nodes: list[str], num_features: int) -> np.ndarray:
        """Which features each row may use, `(M, B*M)`."""
        size = len(nodes)
        mask = np.tile(~np.eye(size, dtype=bool) | bool(self.self_edges), num_features // size)
        for edges, wanted in ((self.allowed, True), (self.forbidden, False)):
            if edges is not None:
                if (matrix := edges.matrix(nodes)).shape[1] not in (size, num_features):
                    raise edges.misshapen(size)
                mask &= np.tile(matrix == wanted, num_features // matrix.shape[1])
        return mask

    def neighbours_of(self, nodes: list[str]) -> np.ndarray:
        """The map's weights, indexed like `A`."""
        return self.neighbours.matrix(nodes) if self.neighbours else np.zeros((len(nodes),) * 2)


PUBLIC = [name for name in Options.__annotations__ if name != "refinements"]


def _real(value: Any) -> float:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
