"""Times tick's ADM4 over four decays, for `benchmarks.count_speed`, in the peers' environment."""

import json
import sys
import time

import numpy as np
from tick.hawkes import HawkesADM4

MEAN_DELAYS = 3, 10, 30, 100  # seconds


def main(path: str, turns: str) -> None:
    table, seconds = np.genfromtxt(path, delimiter=",", names=True), []
    times, nodes = table["start_timestamp"], table["alarm_id"]
    events = [np.sort(times[nodes == node]) for node in np.unique(nodes)]
    for threads in (1, 2) * -(-int(turns) // 2):
        start = time.perf_counter()
        for delay in MEAN_DELAYS:
            HawkesADM4(1 / delay, n_threads=threads).fit(events).score()
        seconds.append(time.perf_counter() - start)
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(*sys.argv[1:])
