"""The help of `torchbar fit`. It reads the options from source, since imports take seconds."""

import ast
import textwrap
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from docstring_parser import parse

USAGE = "%(prog)s [--config FILE] [--SECTION.KEY VALUE ...]"
FIRST_OPTIONS = """\
Fit a network to an event file. A first fit needs these:

  --data.path FILE        the events: CSV, Excel, Parquet, JSON, NumPy or MATLAB
  --data.time COLUMN      when each event happened
  --data.node COLUMN      where it happened, or to whom
  --data.bin_width WIDTH  the length of a step, such as 1d or 5ms
  --model.p FRACTION      the share of events that was recorded, such as 0.8, or estimate
  --model.family counts   for case tables and alarm logs; it learns the delays itself
  --model.lags STEPS      otherwise, how far back influence reaches; 1 if not given
  --model.lag_basis auto  for spikes: each pair gets its own delay within those lags

Or put them in a file: --config demo fits a simulation, and leaves a config.yaml to copy.
--config gradient trains by gradient steps instead, as it can a model of your own.
--config sequences trains a model in event time, with no bins.
Every option follows, with Lightning's last."""
OWN_OPTIONS = {
    "config": "A YAML file of options, or the name of one that ships with torchbar.",
    "print_config": "Print the config, with every default, and stop.",
    "version": "Of the config format.",
    "report": "Write report.html, which takes a few more fits.",
    "ckpt_path": "A checkpoint to resume from.",
}
# For each section, the functions whose arguments it takes. The first to describe one does so.
SECTIONS = {
    "data": [
        ("training/runs/source.py", "__init__"),
        ("torchbar/reading/__init__.py", "read_events"),
    ],
    "data.simulate": [("training/runs/source.py", "Simulation")],
    "model": [("training/newton/module.py", "__init__"), ("torchbar/fit.py", "fit_network")],
    "trainer": [("pytorch_lightning/trainer/trainer.py", "__init__")],
}
NOT_OPTIONS = "model.data", "model.progress"


def options() -> dict[str, str]:
    found = dict(OWN_OPTIONS)
    for section, functions in SECTIONS.items():
        for path, function in functions:
            for name, text in _arguments(path, function):
                found.setdefault(f"{section}.{name}", text)
    return {name: text for name, text in found.items() if name not in NOT_OPTIONS}


def _arguments(path: str, function: str) -> Iterator[tuple[str, str]]:
    package, _, rest = path.partition("/")
    spec = find_spec(package)
    assert spec and spec.origin
    for node in ast.walk(ast.parse((Path(spec.origin).parent / rest).read_bytes())):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name == function:
            for each in parse(ast.get_docstring(node) or "").params:
                first = (each.description or "").split("\n\n")[0]
                yield each.arg_name, " ".join(first.replace("`", "").split())


def help_text(prog: str) -> str:
    lines = [f"usage: {USAGE % {'prog': prog}}", "", FIRST_OPTIONS, ""]
    for name, text in options().items():
        lines.append(textwrap.fill(f"  {'--' + name:23} {text}", 100, subsequent_indent=" " * 26))
    return "\n".join(lines)
