"""The loss for counts keeps the contract of the binary one."""

import pytest
import torch
from torch import func

from tests.references import records
from torchbar import HawkesProcess, InputError, UnbiasedCountLoss, UnbiasedMissingLoss
from torchbar import TorchbarWarning as Doubt


def case(lags=2, shape=(2, 9)):
    z, A = torch.randint(5, (*shape, 3)).double(), torch.rand(3, 3 * lags).double() / 3
    return z, A.requires_grad_(), torch.rand(3).double().requires_grad_()


def value_and_gradients(loss, z, A, nu, **options):
    value = loss(z, A, nu, **options).sum()
    return value.detach(), *torch.autograd.grad(value, (A, nu))


@pytest.mark.parametrize("lags", [1, 2])
@pytest.mark.parametrize("p", [0.1, [0.3, 0.9], [[0.2, 1.0], [0.7, 0.4], [0.5, 0.6]]])
def test_mean_over_all_thinnings_is_the_squared_error(p, lags):
    x, p = torch.tensor([[3, 1], [0, 2], [2, 1]]).double(), torch.tensor(p, dtype=torch.float64)
    process = HawkesProcess.from_parameters(torch.rand(2, 2 * lags).double(), [0.5, 2.0])
    z, chances = records(x.numpy(), p.numpy())
    mean = torch.tensordot(chances, UnbiasedCountLoss(1, "none")(z, process.A, process.nu, p=p), 1)
    torch.testing.assert_close(mean, (x[lags:] - process(x)).square(), atol=1e-9, rtol=0)


def test_first_and_second_derivatives():
    z, A, nu = case(shape=(5,))
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda A, nu: UnbiasedCountLoss([0.3, 0.6, 1.0])(z, A, nu), (A, nu))


def test_reductions_batches_and_masks_agree():
    (z, A, nu), mask = case(), torch.arange(9) < torch.tensor([[9], [5]])
    cells = UnbiasedCountLoss(0.4, "none")(z, A, nu)
    kept = torch.cat([cells[0], cells[1, :3]])
    z[1, 5:] = -1  # padding
    wanted = {"sum": kept.sum(), "mean": kept.mean(), "batchmean": kept.sum() / 10}
    for reduction, value in wanted.items():
        torch.testing.assert_close(UnbiasedCountLoss(0.4, reduction)(z, A, nu, mask), value)
    assert UnbiasedCountLoss(0.4)(z[0, :2], A, nu) == 0


@pytest.mark.parametrize("marked", ["z", "p"])
def test_a_gap_costs_only_the_cells_that_need_it(marked):
    z, A = case(shape=(6,))[0], torch.tensor([[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]]).double()
    loss, p = UnbiasedCountLoss(0.5, "none"), torch.full((6, 3), 0.5)
    wanted = loss(z, A, 1.0)
    wanted[1, 0] = wanted[2, 1] = 0
    z[2, 0], p[2, 0] = (torch.nan, 0.5) if marked == "z" else (0, 0)
    torch.testing.assert_close(loss(z, A, 1.0, p=p if marked == "p" else None), wanted)


def test_compile_vmap_and_autocast():
    torch.compiler.reset()
    loss, (z, A, nu) = UnbiasedCountLoss(0.4), case()
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(*(value_and_gradients(f, z, A, nu) for f in (compiled, loss)))
    gradients = torch.vmap(func.grad(lambda A, z: loss(z, A, nu)), (None, 0))(A, z)
    torch.testing.assert_close(gradients[1], value_and_gradients(loss, z[1], A, nu)[1])
    with torch.autocast("cpu", torch.bfloat16):
        value = loss(z.long(), A.bfloat16(), nu.bfloat16())
    assert value == loss(z, A.bfloat16().float(), nu.bfloat16().float())
    assert loss.to("meta")(z.to("meta"), A.to("meta"), nu.to("meta")).is_meta


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": torch.full((4, 3), 0.5)}, "whole counts"),
        ({"z": -torch.ones(4, 3)}, "whole counts"),
        ({"z": torch.ones(4, 2)}, "shape"),
        ({"nu": torch.ones(2)}, "nu must have shape"),
        ({"mask": torch.ones(7, dtype=bool)}, "mask must have shape"),
        ({"p": torch.full((4, 1), 1.5)}, "p "),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        UnbiasedCountLoss(0.5)(**{"z": torch.ones(4, 3), "A": torch.eye(3), "nu": 1.0} | change)


def test_the_binary_loss_names_this_one_when_it_cannot_correct_the_counts():
    with pytest.warns(Doubt, match="UnbiasedCountLoss"):
        UnbiasedMissingLoss(0.3)(torch.full((900, 2), 6.0), torch.eye(2), 0.0)
