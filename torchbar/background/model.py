"""A fitted background: its offsets over the fitted steps, and what it tells of other steps."""

from dataclasses import dataclass, replace

import numpy as np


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
    """

    starts: np.ndarray
    levels: np.ndarray
    step: np.ndarray
    widths: np.ndarray
    loadings: np.ndarray
    own: np.ndarray
    frequencies: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def flat(cls, starts: np.ndarray, size: int, frequencies: np.ndarray) -> "Background":
        levels, none = np.zeros((len(starts), size), np.int8), np.zeros((0, size))
        amplitudes = np.zeros((len(frequencies), size), complex)
        return cls(
            starts, levels, np.zeros(()), none[:, 0], none[..., None], none, frequencies, amplitudes
        )

    def before(self, step: int, frequencies: np.ndarray) -> "Background":
        """The offsets up to a step, as the start of an estimate with these cycles."""
        kept = self.starts < step
        blank = Background.flat(self.starts[kept], self.levels.shape[1], frequencies)
        return replace(blank, levels=self.levels[kept], step=self.step)

    def offsets(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.levels[cells] * self.step

    def at(self, steps: np.ndarray) -> np.ndarray:
        return self.offsets(np.searchsorted(self.starts, steps, side="right") - 1)


def logit(chance: np.ndarray) -> np.ndarray:
    return np.log(chance / (1 - chance))


def sigmoid(logits: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-logits))


def as_offsets(multipliers: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """What multiplies an average rate by so much, short of certainty."""
    rate = rate.clip(1e-12, 0.98)
    return logit((multipliers * rate).clip(1e-300, 0.99)) - logit(rate)
