"""The wait for a first answer: whole processes, over that of importing Lightning."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .common import data_or_skip, markdown
from .real_data import run_parts


def startup(folder: Path, trials: int) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"NUMBA_CACHE_DIR": scratch}

        def seconds(*arguments: str, turns: int = trials) -> float:
            command, times = [sys.executable, *arguments], []
            for _ in range(turns):
                start = time.perf_counter()
                subprocess.run(
                    command, cwd=scratch, env=environment, capture_output=True, check=True
                )
                times.append(time.perf_counter() - start)
            return min(times)

        demo = "-m", "training", "fit", "--config", "demo"
        commands = {"The demo, with nothing compiled": demo, "The demo, warm": demo}
        if path := data_or_skip(folder, "berlin/counts.csv"):
            table = "--data.path", str(path.resolve()), "--data.time", "week"
            model = "--model.family", "counts", "--model.p", "0.5"
            run = "--trainer.default_root_dir", "berlin"
            commands["Berlin, warm"] = "-m", "training", "fit", *table, *model, *run
            saved = "--run", "berlin/lightning_logs/version_0"
            commands["`predict` on it"] = "-m", "training", "predict", *saved
        rows = []
        for name, command in commands.items():
            ours = seconds(*command, turns=trials if rows else 1)
            rows.append([name, ours, ours / seconds("-c", "import pytorch_lightning")])
    return markdown(["command", "seconds", "over importing Lightning"], rows)


if __name__ == "__main__":
    run_parts({"startup": startup}, __doc__)
