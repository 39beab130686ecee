"""One contract for every public module: dtypes, devices, copies and transforms."""

import copy
import pickle
from types import SimpleNamespace

import pytest
import torch
from torch import func, nn

import torchbar as tb
from tests.devices import DEVICE, OnDevice
from torchbar.loss import precision

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
M = 3


def noise():
    return torch.Generator().manual_seed(1)


class Case(nn.Module):
    """Some modules, and how a user gets a tensor from them and a raster."""

    def __init__(self, use, *parts):
        super().__init__()
        self.use, self.parts = use, nn.ModuleList(parts)
        for x in self.parameters():
            nn.init.uniform_(x, 0.05, 0.2)

    def forward(self, z):
        return self.use(z, *self.parts)


class Whole(nn.Module):
    """A model of the whole history, with the method that EasyTPP's have."""

    num_event_types = M

    def __init__(self):
        super().__init__()
        self.codes = nn.Embedding(M + 1, M)

    def compute_intensities_at_sample_times(self, times, gaps, types, offsets, **options):
        rates = self.codes(types).cumsum(1)[:, :, None] * (-offsets[..., None]).exp() + 0.1
        return rates[:, -1:] if options.get("compute_last_step_only") else rates


def rates(z, model):
    state = None
    for gaps in z[0, :2]:
        state = model.advance(state, gaps + 0.1, gaps.long())
    return model.intensity(state, z[1, :M] + 0.2)


def sequences():
    log = {"t": [0, 0.4, 0.5, 1.7, 2.0, 2.2], "who": [*"abcabb"]}
    return next(iter(tb.read_sequences(log, time="t", node="who").loader()))


def linear(z, loss, model):
    return loss(z, model.A, model.nu)


def each_its_own(z, loss, model):
    return loss(z, torch.stack([model.A, model.A / 2]), model.nu)


def stepped(z, loss, step):
    return loss(step, z)


def step(**options):
    return tb.SequenceStep(nn.Linear(M, M), **options)


def kernels():
    return tb.KernelProcess(M, 1.0, nu=0.5)


GRAPHS = {
    "BARProcess": lambda: Case(lambda z, model: model.log_prob(z), tb.BARProcess(M, 2)),
    "HawkesProcess": lambda: Case(lambda z, model: model(z), tb.HawkesProcess(M, 2)),
    "exact": lambda: Case(linear, tb.UnbiasedMissingLoss(0.7), tb.BARProcess(M)),
    "series": lambda: Case(linear, tb.UnbiasedMissingLoss(0.7, 4), tb.BARProcess(M)),
    "exact, each": lambda: Case(each_its_own, tb.UnbiasedMissingLoss(0.7), tb.BARProcess(M)),
    "series, each": lambda: Case(each_its_own, tb.UnbiasedMissingLoss(0.7, 2), tb.BARProcess(M)),
    "counts": lambda: Case(each_its_own, tb.UnbiasedCountLoss(0.7), tb.HawkesProcess(M)),
    "mean field": lambda: Case(stepped, tb.MeanFieldLoss(0.7), step()),
    "sweeps": lambda: Case(stepped, tb.MeanFieldLoss(0.7), step(sweeps=2)),
    "RecurrentProcess": lambda: Case(rates, tb.RecurrentProcess(M, 4, 4)),
    "kernels": lambda: Case(lambda z, model: z @ model.A + model.nu, kernels()),
}
# Their shapes or their random numbers depend on the values, so vmap and meta cannot follow them.
EAGER = {
    "particles": lambda: Case(
        lambda z, loss, step: loss(step, z, generator=noise()), tb.ParticleMissingLoss(1.0), step()
    ),
    "KernelProcess": lambda: Case(rates, kernels()),
    "WholeHistory": lambda: Case(rates, tb.WholeHistory(Whole())),
    "EventTimeLoss": lambda: Case(
        lambda z, loss, model: loss(model, sequences(), noise()),
        tb.EventTimeLoss(0.7),
        tb.RecurrentProcess(M, 4, 4),
    ),
    "UnbiasedKernelLoss": lambda: Case(
        lambda z, loss, model: loss(model, sequences()), tb.UnbiasedKernelLoss(0.7), kernels()
    ),
}
CASES = GRAPHS | EAGER


@pytest.fixture
def z():
    return (torch.rand(2, 6, M) < 0.4).float()


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(precision, "WITHOUT_FLOAT64", {DEVICE.type})
    noiseless = SimpleNamespace(get_rng_state=lambda *_: None, set_rng_state=lambda *_: None)
    monkeypatch.setattr(torch, DEVICE.type, noiseless, raising=False)
    with OnDevice():
        yield DEVICE


def value_and_gradient(case, z):
    value = case(z)
    parts = torch.autograd.grad(value.sum(), [*case.parameters()], materialize_grads=True)
    return value.detach(), torch.cat([x.flatten() for x in parts])


def test_every_public_module_has_a_case():
    public = [getattr(tb, name) for name in tb.__all__]
    modules = {x for x in public if isinstance(x, type) and issubclass(x, nn.Module)}
    assert modules <= {type(part) for make in CASES.values() for part in make().parts}


@pytest.mark.parametrize("name", CASES)
def test_copies_and_other_dtypes_agree(name, z):
    case = CASES[name]()
    wide, loaded, pickled = copy.deepcopy(case).double(), CASES[name](), copy.deepcopy(case)
    loaded.load_state_dict(case.state_dict())
    pickled.parts = pickle.loads(pickle.dumps(case.parts))
    wanted = value_and_gradient(case, z)
    assert wanted[0].dtype == torch.float32 and wanted[1].any()
    for other in (loaded, pickled):
        torch.testing.assert_close(value_and_gradient(other, z), wanted)
    found = value_and_gradient(wide, z.double())
    assert found[0].dtype == torch.float64
    if name != "EventTimeLoss":  # whose random numbers have the model's dtype
        torch.testing.assert_close(found, wanted, atol=1e-4, rtol=1e-4, check_dtype=False)
    assert all(x.isfinite().all() for x in value_and_gradient(case.bfloat16(), z.bfloat16()))


@pytest.mark.parametrize("name", CASES)
def test_a_device_without_float64_agrees(name, z, device):
    case = CASES[name]()
    wanted = copy.deepcopy(case)(z)
    with torch.no_grad():  # autograd would look for the device's own threads
        found = case.requires_grad_(False).to(device)(z.to(device))
    assert found.device == device
    torch.testing.assert_close(found.cpu(), wanted, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", GRAPHS)
def test_vmap_grad_and_meta(name, z):
    case, several = GRAPHS[name](), torch.stack([z, 1 - z])

    def total(parameters, z):
        return func.functional_call(case, parameters, z).sum()

    found = torch.vmap(func.grad(total), (None, 0))(dict(case.named_parameters()), several)
    wanted = [value_and_gradient(case, each)[1] for each in several]
    found = torch.cat([x.flatten(1) for x in found.values()], 1)
    torch.testing.assert_close(found, torch.stack(wanted), atol=1e-4, rtol=1e-4)
    shape, result = case(z).shape, case.to("meta")(z.to("meta"))
    assert result.is_meta and result.shape == shape


USES = {
    "sample": lambda model, z: model.sample(20, noise()),
    "thin": lambda model, z: tb.thin(z, torch.full((6, 1), 0.5).double(), noise()),
    "filter": lambda model, z: tb.filter_events(model, z, 0.7).filtered,
    "smooth": lambda model, z: tb.smooth_events(model, z, 0.7),
    "forecast": lambda model, z: tb.forecast_events(model, z, 0.7, 3, generator=noise()),
    "totals": lambda model, z: tb.forecast_totals(model, z, 0.7, 3, samples=50).by_node,
    "nowcast": lambda model, z: tb.nowcast_totals(model, z, 0.7, 2, samples=50).by_node,
}


@pytest.mark.parametrize("kind", [tb.BARProcess, tb.HawkesProcess])
@pytest.mark.parametrize("use", USES)
def test_a_process_on_a_device_samples_filters_and_forecasts(kind, use, z, device):
    model = kind.from_parameters(torch.rand(M, M) / 4, 0.5).requires_grad_(False)
    wanted = USES[use](model, z[0])
    found = USES[use](model.to(device), z[0].to(device))
    assert found.device == device
    torch.testing.assert_close(found.cpu(), wanted)


def test_a_process_in_event_time_samples_on_a_device(device):
    model = kernels().requires_grad_(False)
    wanted = model.sample(5.0, 2, noise()).times
    assert model.to(device).sample(5.0, 2, noise()).times == pytest.approx(wanted, abs=1e-4)


def test_whatever_thins_takes_a_seed():
    x = torch.rand(50, M) < 0.5
    events = tb.read_events(x)
    assert torch.equal(tb.thin(x, 0.5, 1), tb.thin(x, 0.5, noise()))
    assert (events.thin(0.5, 1).cells == events.thin(0.5, noise()).cells).all()
    with pytest.raises(tb.InputError, match="seed must be a whole number"):
        events.thin(0.5, 0.5)


def test_a_p_that_wants_a_gradient_is_told_that_it_gets_none(z):
    p, model = torch.tensor(0.5, requires_grad=True), tb.BARProcess(M)
    for use in (
        lambda: tb.UnbiasedCountLoss(p),
        lambda: tb.EventTimeLoss(p),
        lambda: tb.UnbiasedMissingLoss(0.5)(z, model.A, model.nu, p=p),
        lambda: tb.MeanFieldLoss(0.5)(step(), z, p=p),
    ):
        with pytest.warns(tb.TorchbarWarning, match="gets none.*estimate_p"):
            use()
