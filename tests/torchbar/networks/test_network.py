import pickle
import re
from pathlib import Path

import networkx
import numpy as np
import pytest
import torch

from tests.simulation import chain, simulate
from torchbar import InputError, fit_network, load_network
from torchbar.networks import network as network_module


@pytest.fixture
def network():
    network = fit_network(simulate(chain(3), -1.0, 3000, 0.8), 0.8, covariates=torch.randn(3000))
    network.nodes = ["=1+1", "<b>", "Zürich\n007"]
    return network


def test_a_saved_network_comes_back_whole(network, tmp_path):
    network.save(tmp_path / "any.name")
    network.save(tmp_path)
    copies = (
        load_network(tmp_path / "any.name"),
        load_network(tmp_path),
        pickle.loads(pickle.dumps(network)),
    )
    for copy in copies:
        assert copy.edges().equals(network.edges()) and copy.nodes == network.nodes
        for name in ("A", "nu", "p", "covariate_weights", "p_values", "standard_errors"):
            assert torch.equal(getattr(copy, name), getattr(network, name))


def test_damaged_foreign_and_newer_files_are_refused(network, tmp_path, monkeypatch):
    path = tmp_path / "network.npz"
    network.save(path)
    for content in (path.read_bytes()[:-200], b"", pickle.dumps(network)):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            load_network(path)
    with monkeypatch.context() as patch:
        patch.setattr(network_module, "FORMAT_VERSION", 99)
        network.save(path)
    with pytest.raises(InputError, match="newer torchbar"):
        load_network(path)


def test_a_failed_write_leaves_the_earlier_file(network, tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    network.save(tmp_path)
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match=r"No space left.*network\.npz"):
        network.save(tmp_path)
    assert torch.equal(load_network(tmp_path).A, network.A)
    assert list(map(Path, tmp_path.iterdir())) == [tmp_path / "network.npz"]


def test_networkx_edges_run_from_source_to_target(network):
    graph = network.to_networkx(fdr=0.01)
    assert list(graph) == network.nodes and graph.number_of_edges() == 2
    assert graph["=1+1"]["<b>"]["weight"] == network.A[1, 0]
    lagged = fit_network(simulate(chain(2, lags=2), -1.0, 3000, 0.8), 0.8, lags=2)
    assert list(lagged.to_networkx(0.01).edges) == [("0", "1", 2)]


def test_graphml_gives_each_edge_its_own_id():
    graph = fit_network(simulate(chain(4, lags=2), -1.0, 3000, 0.8), 0.8, lags=2).to_networkx()
    ids = re.findall(r'<edge .*id="(.*?)"', "\n".join(networkx.generate_graphml(graph)))
    assert len(set(ids)) == graph.number_of_edges() >= 3
    assert pickle.loads(pickle.dumps(graph))["0"]["1"][2]["lag"] == 2
