"""Leaky integrate-and-fire neurons, most of them unrecorded: spikes that break the model."""

import numba
import numpy as np

from torchbar import Events

NEURONS, MILLISECONDS = 150, 900_000


def spiking_network(seed: int) -> tuple[Events, np.ndarray]:
    """The recorded neurons in bins of 1 ms, with their synapses as `[source, target]`."""
    random, recorded, shape = np.random.default_rng(seed), (20, 30, 50)[seed % 3], (NEURONS,) * 2
    sizes = random.lognormal(np.log(random.uniform(0.08, 0.14)), 0.4, shape)
    weights = (
        sizes * (random.random(shape) < 0.06) * np.where(random.random((NEURONS, 1)) < 0.2, -3.5, 1)
    )
    np.fill_diagonal(weights, 0)
    delays = random.integers(2, (7, 30)[seed % 2], shape)  # in steps of half a millisecond
    drives = random.normal(0.55, 0.04, NEURONS), random.uniform(0, 0.1)
    steps, nodes = np.array(_simulate(weights, delays, *drives, random)).T
    cells = np.unique((steps // 2 * recorded + nodes)[nodes < recorded])
    names = [str(node) for node in range(recorded)]
    return Events(cells, MILLISECONDS, names), weights[:recorded, :recorded] != 0


@numba.njit
def _simulate(
    weights: np.ndarray,
    delays: np.ndarray,
    drive: np.ndarray,
    shared: float,
    random: np.random.Generator,
) -> list[tuple[int, int]]:
    (voltage, current, resting), arriving = np.zeros((3, NEURONS)), np.zeros((32, NEURONS))
    spikes, common = [], 0.0
    for step in range(2 * MILLISECONDS):
        common += 0.18 * random.normal() - common / 60
        for i in range(NEURONS):
            current[i], arriving[step % 32, i] = 0.6 * current[i] + arriving[step % 32, i], 0
            if step < resting[i]:
                continue
            leak = (drive[i] + shared * common - voltage[i]) / 30
            voltage[i] += leak + 0.4 * current[i] + 0.15 * (random.random() - 0.5)
            if voltage[i] > 1:
                voltage[i], resting[i] = 0, step + 5
                spikes.append((step, i))
                for target in np.flatnonzero(weights[i]):
                    arriving[(step + delays[i, target]) % 32, target] += weights[i, target]
    return spikes
