import pytest

from torchbar.loss import exact


@pytest.fixture(params=[1, 2, 4, 7, "subsets", "quadrature", "sparse quadrature"])
def q(request, monkeypatch):
    """Every variant of the loss, with each route to the exact one forced in turn."""
    if isinstance(request.param, int):
        return request.param
    monkeypatch.setattr(exact, "subsets_suit", lambda *_: request.param == "subsets")
    monkeypatch.setattr("torchbar.loss.waves.SPARSE_BELOW", float("sparse" in request.param))
    return "exact"
