"""Higher derivatives, vmap, and devices without float64."""

import itertools

import pytest
import torch
from torch import func
from torch.autograd import functional
from torch.utils._python_dispatch import TorchDispatchMode

from torchbar import InputError, ParticleMissingLoss, UnbiasedMissingLoss, project_l1_ball
from torchbar.loss import exact, precision, taylor

SECOND_DERIVATIVES = {
    "hessian": functional.hessian,
    "hvp": lambda f, a: torch.stack([functional.hvp(f, a, v)[1] for v in torch.eye(2).double()]),
    "func.hessian": lambda f, a: func.hessian(f)(a),
    "reverse twice": lambda f, a: func.jacrev(func.grad(f))(a),
    "forward twice": lambda f, a: func.jacfwd(func.jacfwd(f))(a),
    "nested grad": lambda f, a: torch.stack(
        [func.grad(lambda a, i=i: func.grad(f)(a)[i])(a) for i in range(2)]
    ),
}


@pytest.mark.parametrize(
    ("variant", "way"),
    [
        *itertools.product(["total", "fused series"], SECOND_DERIVATIVES),
        *itertools.product(["cells", "p a step"], ["hessian", "func.hessian"]),
    ],
)
def test_second_derivatives_equal_finite_differences(way, variant, monkeypatch):
    monkeypatch.setattr(taylor, "CELLS_IN_CACHE", 1)
    monkeypatch.setattr(exact, "subsets_suit", lambda *_: False)
    z, directions = torch.rand(12, 30) < 0.4, 0.1 * torch.randn(30, 31, 2).double()
    p = torch.rand(12, 1) / 4 + 0.7 if variant == "p a step" else None
    loss = UnbiasedMissingLoss(
        0.7, 4 if variant == "fused series" else "exact", "none" if variant == "cells" else "mean"
    )

    def f(a):
        theta = directions @ a
        return loss(z, theta[:, 1:], theta[:, 0], p=p).square().mean()

    a, steps = torch.tensor([0.7, -0.4]).double(), 1e-3 * torch.eye(2).double()
    expected = [
        [(f(a + g + h) - f(a + g - h) - f(a - g + h) + f(a - g - h)) / 4e-6 for g in steps]
        for h in steps
    ]
    found = SECOND_DERIVATIVES[way](f, a)
    torch.testing.assert_close(found, torch.tensor(expected), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("degree", [4, 6, 8])
@pytest.mark.parametrize("p", [None, 0.8])
def test_the_fused_series_equals_the_plain_one(degree, p, monkeypatch):
    z, loss = torch.rand(600, 3) < 0.5, UnbiasedMissingLoss(0.6, degree)
    A, nu = (torch.randn(shape).double().requires_grad_() for shape in ((3, 3), (599, 3)))
    results = []
    for cells in (1, 10**9):
        monkeypatch.setattr(taylor, "CELLS_IN_CACHE", cells)
        value = loss(z, A, nu, p=p)
        results.append((value, *torch.autograd.grad(3 * value, (A, nu))))
    torch.testing.assert_close(*results, atol=1e-10, rtol=1e-10)


@pytest.mark.parametrize("extras", [False, True])
def test_vmap_gives_each_sequence_its_gradient(q, extras):
    z, A, nu = torch.randint(2 + extras, (3, 7, 4)).double(), torch.randn(4, 4).double(), -1.0
    mask, p = torch.arange(7) < torch.tensor([[7], [5], [2]]), torch.rand(3, 7, 1) / 2 + 0.5
    loss = UnbiasedMissingLoss(0.7, q)
    if extras:
        z[0, 3, 1], z[2, 4] = torch.nan, -1

    def f(A, z, mask, p):
        return loss(z, A, nu, mask, p=p) if extras else loss(z, A, nu)

    each = [func.grad_and_value(f)(A, *one) for one in zip(z, mask, p, strict=True)]
    found = torch.vmap(func.grad_and_value(f), (None, 0, 0, 0))(A, z, mask, p)
    torch.testing.assert_close(found, tuple(map(torch.stack, zip(*each, strict=True))))


def test_vmap_over_weights_and_its_check_of_z(q):
    z, As, loss = torch.rand(7, 4) < 0.5, torch.randn(2, 4, 4).double(), UnbiasedMissingLoss(0.7, q)
    found = torch.vmap(lambda A: loss(z, A, 0.0))(As)
    torch.testing.assert_close(found, torch.stack([loss(z, A, 0.0) for A in As]))
    with pytest.raises(InputError, match="whole counts"):
        torch.vmap(lambda z: loss(z, As[0], 0.0))(torch.rand(2, 7, 4))


def test_a_compiled_graph_takes_counts_and_gaps():
    torch.compiler.reset()
    z, A, p = torch.randint(3, (9, 3)).float(), torch.eye(3), torch.full((9, 1), 0.7)
    loss = UnbiasedMissingLoss(0.7, 4)
    compiled = torch.compile(loss, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(z, A, 0.0), loss(z, A, 0.0))
    z[4, 1] = torch.nan
    assert compiled(z, A, 0.0).isnan()
    torch.testing.assert_close(compiled(z, A, 0.0, p=p), loss(z, A, 0.0))


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        for x in result if isinstance(result, tuple | list) else [result]:
            assert getattr(x, "dtype", None) != torch.float64, function
        return result


@pytest.fixture
def narrow(monkeypatch):
    """Call it to make the CPU a device without float64."""
    return lambda: monkeypatch.setattr(precision, "WITHOUT_FLOAT64", {"cpu", "meta"})


@pytest.mark.parametrize("extras", [False, True])
def test_nothing_is_made_in_float64_or_on_the_default_device(q, extras, narrow):
    z, A = torch.randint(2 + extras, (2, 9, 5)).float(), (torch.randn(5, 5) / 3).requires_grad_()
    options = {"mask": torch.rand(2, 9) < 0.9, "p": torch.rand(9, 1) / 2 + 0.5} if extras else {}
    loss = UnbiasedMissingLoss(0.6, q)

    def results():
        value = loss(z, A, -1.0, **options)
        return value, torch.autograd.grad(value, A)[0], project_l1_ball(A, 1.0, metric=A.exp())

    expected = results()
    narrow()
    with NoFloat64(), torch.device("meta"):
        found = results()
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("degree", [2, 8, "exact"])
def test_everything_runs_on_the_meta_device(degree, narrow):
    z, A = torch.zeros(2, 9, 5, device="meta"), torch.zeros(5, 5, device="meta", requires_grad=True)
    unbiased, particle = UnbiasedMissingLoss(0.6, degree), ParticleMissingLoss(0.6)
    narrow()
    with NoFloat64():
        unbiased, particle = unbiased.to("meta"), particle.to("meta")
        values = [
            unbiased(z, A, A[0]),
            unbiased(z, A, A[0], z[..., 0], p=z),
            particle(lambda x, state: (x @ A, x), z, z[..., 0]),
            project_l1_ball(A).sum(),
        ]
        values.append(torch.autograd.grad(sum(values), A)[0])
    assert all(x.is_meta and x.dtype == torch.float32 for x in values)
    assert unbiased.p.item() == 0.6  # it stays behind, unrounded


@pytest.mark.parametrize(("degree", "p"), [(8, 0.5), ("exact", 0.2)])
def test_float32_is_accurate_or_refuses(degree, p, narrow):
    z, loss = torch.ones(2, 30), UnbiasedMissingLoss(p, degree, "none")
    cases = [torch.randn(30, 30) / 2**n for n in range(7)]
    wanted, refused = [loss(z, A.double(), -1.0).float() for A in cases], 0
    narrow()
    for A, expected in zip(cases, wanted, strict=True):
        try:
            torch.testing.assert_close(loss(z, A, -1.0), expected, atol=1e-3, rtol=1e-3)
        except InputError as error:
            refused += "cannot be computed accurately" in str(error)
    assert 0 < refused < len(cases)


def test_a_float32_projection_stays_in_the_ball(narrow):
    narrow()
    A = 1e5 + torch.rand(200, 30)
    assert project_l1_ball(A, 1.0).sum(1).max() <= 1 + 1e-6
    assert torch.equal(project_l1_ball(A, float("inf")), A) and not project_l1_ball(A, 0).any()
