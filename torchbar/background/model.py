"""A fitted background: its offsets at the fitted steps, and the terms that extend to others."""

from dataclasses import dataclass, replace

import numpy as np

from ..checks import InputError


@dataclass(frozen=True, eq=False)
class Background:
    """Offsets to the linear predictor, constant within time cells.

    Attributes:
        starts: The first step of each time cell.
        levels: `(cells, M)`: the offsets in units of `step`. The binary family rounds them to int8,
            since the solver's cost grows with the number of distinct offsets.
        step: The offset of one level.
        widths: The time scales, in steps, at which the rates drift.
        loadings: `(scales, M, R)`: the factor loadings of the shared drift at each scale.
        own: `(scales, M)`: the variance of each node's specific drift.
        frequencies: Those of the cycles, in radians a step.
        amplitudes: Those of the cycles: complex, `(cycles, M)`.
        response: `(bins, M)`: the offsets that all trials share, by time since their start.
        grain: The width of those bins in steps, or 0 if there is no response.
    """

    starts: np.ndarray
    levels: np.ndarray
    step: np.ndarray
    widths: np.ndarray
    loadings: np.ndarray
    own: np.ndarray
    frequencies: np.ndarray
    amplitudes: np.ndarray
    # Files of format version 2 have neither of these.
    response: np.ndarray | None = None
    grain: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "grain", int(self.grain))  # a file holds it as an array
        (cells, size), scales = self.levels.shape, len(self.widths)
        shapes = self.starts.shape, self.loadings.shape[:2], self.own.shape, self.amplitudes.shape
        if shapes != ((cells,), (scales, size), (scales, size), (len(self.frequencies), size)):
            raise InputError("The stored background is damaged: its parts differ in size.")

    @property
    def moves(self) -> bool:
        """Whether it has drift or cycles, as opposed to only a response to trials."""
        return bool(len(self.widths) or len(self.frequencies))

    def of_nodes(self, chosen: np.ndarray) -> "Background":
        by_node = ["levels", "loadings", "own", "amplitudes"]
        if self.response is not None:
            by_node.append("response")
        return replace(self, **{name: getattr(self, name)[:, chosen] for name in by_node})

    @classmethod
    def flat(cls, starts: np.ndarray, size: int, frequencies: np.ndarray) -> "Background":
        levels, none = np.zeros((len(starts), size), np.int8), np.zeros((0, size))
        amplitudes = np.zeros((len(frequencies), size), complex)
        return cls(
            starts, levels, np.zeros(()), none[:, 0], none[..., None], none, frequencies, amplitudes
        )

    def response_at(self, within: np.ndarray) -> np.ndarray:
        """The response `within` steps into a trial. It is 0 beyond the longest fitted trial."""
        response = np.zeros((0, self.levels.shape[1])) if self.response is None else self.response
        bins = (within // max(self.grain, 1)).clip(-1, len(response))
        return np.pad(response, ((0, 1), (0, 0)))[bins]

    def offsets(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.levels[cells] * self.step

    def at(self, steps: np.ndarray) -> np.ndarray:
        return self.offsets(np.searchsorted(self.starts, steps, side="right") - 1)
