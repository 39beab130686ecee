"""Covariances of the parts of a pair's curve of coincidences, by lag."""

import numpy as np

AMPLITUDES = 0.03 * 3.0 ** np.arange(6)  # SDs of a shared part: undetectable to a twentyfold rate
WIDTHS, DELAYS = (2, 4, 8, 16), (1.5, 3, 5, 8, 12)  # of its shapes, in thirds of the lags
LENGTH_SCALES, HUMP_WIDTHS = (12, 24, 48, 96), (6, 12, 24, 48)  # in steps
SHIFTS, SHIFTED_WIDTH = (-40, -20, 20, 40), 30  # of delayed humps, in steps


def shared_shapes(lags: np.ndarray, last: int) -> list[np.ndarray]:
    """Covariances: smooth curves, peaks about lag 0, and peaks that a delay has shifted.

    Each has a little of the others, so that a real curve is not ruled out by a detail.
    """
    unit = max(last / 3, 1)
    lags, shapes = lags / unit, []
    distance = abs(lags[:, None] - lags)

    def smooth(width: float) -> np.ndarray:
        return np.exp(-((distance / width) ** 2) / 2)

    def peak(centre: float, width: float) -> np.ndarray:
        return np.exp(-(abs(lags - centre)[:, None] + abs(lags - centre)) / width)

    for width in WIDTHS:
        shapes.append((smooth(width) + 0.5 + 0.02 * np.exp(-distance / width)) / 1.5)
        shapes.append(
            peak(0, 0.75 * width)
            * (0.6 + 0.2 * np.exp(-distance / width) + 0.2 * smooth(width / 2))
            + 0.02
        )
    for centre in np.outer(DELAYS, [-1, 1]).flat:
        shapes.append(peak(centre, 4) * (0.9 + 0.1 * smooth(4)) + 0.05 * smooth(10))
    return shapes


def edge_shapes(lags: np.ndarray, last: int) -> list[np.ndarray]:
    """Covariances of an edge's effect: within the lags, at any lag, and beyond them alone."""
    fading = np.exp(-(lags - last - 1).clip(0) / (last + 1))
    shapes = (lags > 0) & (lags <= last), fading * (lags > 0), fading * (lags > last)
    return [  # a share of each is independent from lag to lag
        (1 - share) * np.minimum.outer(variance, variance) + share * np.diag(variance)
        for variance, share in zip(shapes, (0.5, 0.1, 0.1), strict=True)
    ]


def smooth_shapes(lags: np.ndarray) -> list[np.ndarray]:
    """Covariances of smooth curves for a scan, which tells them from edges by their width."""
    return [(_matern(lags, width) + 0.5) / 1.5 for width in LENGTH_SCALES]


def hump_shapes(lags: np.ndarray) -> list[np.ndarray]:
    """Covariances of humps for a scan: about lag 0, and shifted by a delay."""
    humps = [(0, width) for width in HUMP_WIDTHS] + [(each, SHIFTED_WIDTH) for each in SHIFTS]
    rest, shapes = 0.05 * _matern(lags, 50) + 0.02, []
    for centre, width in humps:
        height = np.exp(-abs(lags - centre) / width)
        shapes.append(np.outer(height, height) * (0.6 + 0.4 * _matern(lags, width / 2)) + rest)
    return shapes


def _matern(lags: np.ndarray, length: float) -> np.ndarray:
    """The Matérn covariance of order 3/2, whose curves are differentiable once."""
    distance = np.sqrt(3) * abs(lags[:, None] - lags) / length
    return (1 + distance) * np.exp(-distance)
