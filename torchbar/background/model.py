"""A fitted background: its offsets over the fitted steps, and what it tells of other steps."""

from dataclasses import dataclass, replace

import numpy as np

from ..checks import InputError


@dataclass(frozen=True, eq=False)
class Background:
    """Offsets to the logits, constant within cells of time.

    Attributes:
        starts: The first step of each cell.
        levels: `(cells, M)`, in int8: few distinct offsets leave the solver few patterns.
        step: The offset of one level.
        widths: The time scales, in steps, at which the rates move.
        loadings: `(scales, M, R)`: how they move together at each.
        own: `(scales, M)`: the variance with which each moves alone.
        frequencies: Of the cycles, in radians a step.
        amplitudes: Complex, `(cycles, M)`.
        response: `(places, M)`: the part of the offsets that every trial has.
        grain: The steps in each of those places, or 0 if there is no response.
    """

    starts: np.ndarray
    levels: np.ndarray
    step: np.ndarray
    widths: np.ndarray
    loadings: np.ndarray
    own: np.ndarray
    frequencies: np.ndarray
    amplitudes: np.ndarray
    # Version 2 has neither of these.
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
        """Whether it has more than a response to trials."""
        return bool(len(self.widths) or len(self.frequencies))

    def of_nodes(self, chosen: np.ndarray) -> "Background":
        by_node = (
            "levels",
            "loadings",
            "own",
            "amplitudes",
            *["response"] * (self.response is not None),
        )
        return replace(self, **{name: getattr(self, name)[:, chosen] for name in by_node})

    @classmethod
    def flat(cls, starts: np.ndarray, size: int, frequencies: np.ndarray) -> "Background":
        levels, none = np.zeros((len(starts), size), np.int8), np.zeros((0, size))
        amplitudes = np.zeros((len(frequencies), size), complex)
        return cls(
            starts, levels, np.zeros(()), none[:, 0], none[..., None], none, frequencies, amplitudes
        )

    def response_at(self, within: np.ndarray) -> np.ndarray:
        """At so many steps into a trial. There is none beyond the longest that was fitted."""
        response = np.zeros((0, self.levels.shape[1])) if self.response is None else self.response
        places = (within // max(self.grain, 1)).clip(-1, len(response))
        return np.pad(response, ((0, 1), (0, 0)))[places]

    def offsets(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.levels[cells] * self.step

    def at(self, steps: np.ndarray) -> np.ndarray:
        return self.offsets(np.searchsorted(self.starts, steps, side="right") - 1)
