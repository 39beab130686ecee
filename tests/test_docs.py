"""Runs the snippets of the README and the docs, page by page and in order."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import torchbar
from examples import jobs, shapes, tutorial, weekly
from torchbar import plots
from training.__main__ import main
from training.commands.cli import NetworkCLI

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shapes.main()
    tutorial.write_log()
    weekly.write_table()


def run_commands(text, request):
    for line in text.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        # Several processes have tests of their own.
        if line.startswith("torchbar ") and "ddp" not in words:
            if "homicides.csv" in words:
                real = request.getfixturevalue("real_data") / "chicago" / "homicides.csv"
                words[words.index("homicides.csv")] = str(real)
            main(words[1:])


@pytest.mark.slow
@EACH_PAGE
@pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
def test_snippets_run(page, request):
    names = {}
    if page.name in ("README.md", "event-time.md"):
        jobs.main()
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "bash":
            run_commands(text, request)
        elif language == "yaml" and (saved_as := re.match(r"# (\S+\.yaml)\n", text)):
            Path(saved_as[1]).write_text(text)
        else:
            assert language == "text" or (language, page.name) == ("yaml", "data.md")
    if page.name == "README.md":
        found = [
            set(
                torchbar.load_network(f"lightning_logs/version_{n}")
                .edges(0.01)["source", "target"]
                .rows()
            )
            for n in range(3)
        ]
        assert ("Alder", "Rowan") in found[0] and found[2] == {("1", "2"), ("2", "3")}
        assert found[1] == {("power", "link"), ("link", "packet loss"), ("fan", "overheating")}


@pytest.mark.parametrize(
    "config",
    [text for language, text in blocks(ROOT / "docs" / "data.md") if language == "yaml"],
    ids=lambda text: re.search(r"samples/(\S+)", text)[1],
)
def test_each_shape_gives_the_same_raster(config):
    Path("shape.yaml").write_text(config)
    events = NetworkCLI(["--config", "shape.yaml", "--model.p", "1"], "", "").datamodule.events
    np.testing.assert_array_equal(events.to_dense(), shapes.recorded_raster())
    assert not events.summary["warnings"]


@EACH_PAGE
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert {*torchbar.__all__, *plots.__all__} <= set(listed)
