"""Runs Elephant's TSPE on spike times, in the environment of `tspe.txt`, and prints its seconds."""

import sys
import time

import numpy as np
import quantities as pq
from elephant.conversion import BinnedSpikeTrain
from elephant.functional_connectivity import total_spiking_probability_edges
from neo import SpikeTrain

steps, nodes = np.load(sys.argv[1])
end = (steps.max() + 1) * pq.ms
trains = [SpikeTrain((steps[nodes == j] + 0.5) * pq.ms, end) for j in range(nodes.max() + 1)]
binned = BinnedSpikeTrain(trains, bin_size=1 * pq.ms)
start = time.perf_counter()
scores, _ = total_spiking_probability_edges(binned, max_delay=25)
print(time.perf_counter() - start)
np.save(sys.argv[2], scores)
