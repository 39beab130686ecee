import itertools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torchbar import InputError, ParticleMissingLoss, SequenceStep, TorchbarWarning


class LSTM(nn.Module):
    def __init__(self, nodes, covariates=0):
        super().__init__()
        self.cell, self.readout = nn.LSTMCell(nodes + covariates, 3), nn.Linear(3, nodes)
        for parameter in self.parameters():
            nn.init.normal_(parameter, std=1.5)

    def forward(self, x, state, *known):
        state = self.cell(torch.cat([x, *known], 1), state)
        return self.readout(state[0]), state


def logits_of(step, x, known=None):
    state, before, logits = None, torch.zeros_like(x[:, 0]), []
    for t in range(x.shape[1]):
        y, state = step(before, state, *[] if known is None else [known[:, t]])
        before = x[:, t]
        logits.append(y)
    return torch.stack(logits, 1)


def enumerated(model, z, p):
    """The recorded events' negative log-likelihood, as a sum over every complete raster."""
    x = torch.tensor([*itertools.product([0, 1], repeat=z.numel())]).double().view(-1, *z.shape)
    s, p, z = logits_of(model, x).sigmoid(), p * ~z.isnan(), z.nan_to_num()
    joint = torch.where(x == 1, s * torch.where(z == 1, p, 1 - p), (1 - s) * (1 - z))
    return -joint.prod(1).prod(1).sum().log()


def gradient(value, model):
    return torch.cat([x.flatten() for x in torch.autograd.grad(value, [*model.parameters()])])


@pytest.mark.parametrize(("varying", "reduction"), [(False, "sum"), (True, "none")])
def test_value_and_gradient_are_those_of_the_enumerated_likelihood(varying, reduction):
    model, z = LSTM(2).double(), torch.tensor([[0, 0], [0, 1], [0, 0], [1, 0]]).double()
    p, copies = torch.tensor([0.4, 0.6]).double(), 40_000
    if varying:
        p, z[0, 1] = torch.tensor([[0.3], [0.9], [0], [0.5]]).double(), torch.nan
    loss = ParticleMissingLoss(1 if varying else p, 16, reduction)
    value = loss(model, z.expand(copies, 4, 2), p=p if varying else None).sum() / copies
    exact = enumerated(model, z, p)
    assert value.item() == pytest.approx(exact.item(), abs=2e-3)
    found, wanted = gradient(value, model), gradient(exact, model)
    assert (found - wanted).norm() < 0.04 * wanted.norm()


@pytest.mark.parametrize("scored", [(0, 0, 1, 1), (1, 0, 1, 0), (0, 1, 0, 0)])
def test_unscored_steps_are_conditioned_on_in_the_gradient_too(scored):
    layer, z = nn.Linear(2, 2).double(), torch.tensor([[0, 0], [0, 0], [1, 1], [1, 0]]).double()
    layer.load_state_dict({"weight": 4 * torch.eye(2).flip(0), "bias": torch.full((2,), -1.5)})
    model = SequenceStep(layer, context=1)
    p, copies = torch.tensor([0.3, 0.4]).double(), 10_000
    prefixes = [0, *(enumerated(model, z[: t + 1], p) for t in range(4))]
    kinds = torch.tensor([scored, (1, 1, 1, 1)]).bool()  # sequences differ in a batch
    exact = sum((prefixes[t + 1] - prefixes[t]) * kinds[:, t].double().mean() for t in range(4))
    loss = ParticleMissingLoss(p, 128, "sum")
    value = loss(model, z.expand(copies, 4, 2), scored=kinds.repeat(copies // 2, 1)) / copies
    assert value.item() == pytest.approx(exact.item(), abs=0.02)
    found, wanted = gradient(value, model), gradient(exact, model)
    assert (found - wanted).norm() < 0.05 * wanted.norm()


@pytest.mark.parametrize("reduction", ["none", "mean", "sum", "batchmean"])
def test_complete_data_gives_cross_entropy(reduction):
    model, z = LSTM(3, 2).double(), (torch.rand(4, 6, 3) < 0.4).double()
    known, mask = (
        torch.randn(4, 6, 2).double(),
        torch.arange(6) < torch.tensor([[6], [4], [1], [0]]),
    )
    scored = (torch.arange(6) > 0).expand(4, 6)
    cells = F.binary_cross_entropy_with_logits(logits_of(model, z, known), z, reduction="none")
    cells = cells * (mask & scored)[..., None]
    totals = {"none": cells, "sum": cells.sum(), "mean": cells.sum() / 24}
    wanted = (totals | {"batchmean": cells.sum() / 8})[reduction]
    z = z.where(mask[..., None], -1)
    found = ParticleMissingLoss(1, 4, reduction)(model, z, mask, scored=scored, covariates=known)
    torch.testing.assert_close(found, wanted, atol=1e-12, rtol=1e-12)
    torch.testing.assert_close(gradient(found.sum(), model), gradient(wanted.sum(), model))


def test_a_generator_repeats_it_and_leaves_the_global_one_alone():
    model, z, loss = LSTM(3), torch.rand(9, 3) < 0.3, ParticleMissingLoss(0.5)
    before = torch.get_rng_state()
    values = [loss(model, z, generator=torch.Generator().manual_seed(s)) for s in (1, 1, 2)]
    with torch.no_grad():
        assert loss(model, z, generator=torch.Generator().manual_seed(1)) == values[0]
    assert values[0] == values[1] != values[2] and torch.equal(before, torch.get_rng_state())


def test_autocast_keeps_every_gradient():
    model = nn.Sequential(nn.Flatten(), nn.Linear(6, 4), nn.ReLU(), nn.Linear(4, 3))
    with torch.autocast("cpu", torch.bfloat16):
        value = ParticleMissingLoss(0.7)(SequenceStep(model, 2), torch.rand(4, 9, 3) < 0.3)
    value.backward()
    assert value.dtype == torch.float32 and all(x.grad.any() for x in model.parameters())


@pytest.mark.parametrize("kind", ["transformer", "window"])
def test_the_adapter_gives_a_sequence_model_its_own_logits(kind):
    z = (torch.rand(3, 6, 4) < 0.4).double()
    if kind == "transformer":
        layer = nn.TransformerEncoderLayer(4, 2, 8, dropout=0, batch_first=True).double()

        def model(x):
            return layer(x, nn.Transformer.generate_square_subsequent_mask(x.shape[1]).double())

        step, logits = SequenceStep(model), model(F.pad(z, (0, 0, 1, -1)))
    else:
        layer = nn.Linear(8, 4).double()
        step = SequenceStep(nn.Sequential(nn.Flatten(), layer), context=2)
        logits = layer(torch.cat([F.pad(z, (0, 0, lag, -lag)) for lag in (2, 1)], -1))
    found = ParticleMissingLoss(1, 2, "mean")(step, z)
    wanted = F.binary_cross_entropy_with_logits(logits, z)
    torch.testing.assert_close((found, gradient(found, layer)), (wanted, gradient(wanted, layer)))


@pytest.mark.filterwarnings("error")
def test_it_warns_only_when_the_particles_collapse():
    def copying(x, state):
        return 5 * x - 2.5, None

    ParticleMissingLoss(0.5)(copying, torch.rand(4, 20, 3) < 0.2)
    with pytest.warns(TorchbarWarning, match="collapsed"):
        ParticleMissingLoss(0.5)(copying, torch.rand(4, 20, 200) < 0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda loss, z: ParticleMissingLoss(0.5, particles=1), "particles must be"),
        (lambda loss, z: loss(nn.GRUCell(3, 3), z), "SequenceStep"),
        (lambda loss, z: loss(lambda x, s: (x[:, :2], s), z), "logits shaped like x"),
        (lambda loss, z: loss(lambda x, s: (x, x[None]), z), "layers first"),
        (lambda loss, z: loss(lambda x, s: (x, object()), z), "made of tensors"),
        (lambda loss, z: loss(LSTM(3), 2 * z), "counts above 1"),
        (lambda loss, z: loss(LSTM(3), z / 2), "whole counts"),
        (lambda loss, z: loss(LSTM(3), z[0, 0]), "z must have shape"),
        (lambda loss, z: loss(LSTM(3), z, z), "mask must have shape"),
        (lambda loss, z: loss(LSTM(3), z, p=2), "from 0"),
        (lambda loss, z: loss(LSTM(3), z, covariates=z[0]), "covariates must have shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(ParticleMissingLoss(0.5), torch.ones(2, 5, 3))


def test_vmap_gives_each_sequence_its_gradient():
    z, A = (torch.rand(3, 6, 2) < 0.4).double(), torch.randn(2, 2).double()

    def f(A, z):
        return loss(lambda x, state: (x @ A, x), z)

    loss, each = ParticleMissingLoss(0.6), []
    for one in z:
        torch.manual_seed(1)
        each.append(torch.func.grad(f)(A, one))
    torch.manual_seed(1)
    found = torch.vmap(torch.func.grad(f), (None, 0), randomness="same")(A, z)
    torch.testing.assert_close(found, torch.stack(each))
