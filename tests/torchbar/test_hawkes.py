import numpy as np
import pytest
import torch

from torchbar import HawkesProcess, InputError


@pytest.mark.parametrize("dispersion", [0.0, 0.3])
def test_samples_have_the_mean_and_the_variance_of_the_model(dispersion):
    A = [[0.3, 0, 0, 0.1], [0, 0, 0.6, 0]]
    process = HawkesProcess.from_parameters(np.array(A), [4.0, 1.0], dispersion)
    x = process.sample(20_000, batch_shape=[2])
    means = process(x).detach()
    torch.testing.assert_close(means[0, 5, 1], 1 + 0.6 * x[0, 5, 0])
    errors = (x[:, 2:] - means) / (means + dispersion * means**2).sqrt()
    assert errors.mean((0, 1)).abs().max() < 0.02 and (errors.var((0, 1)) - 1).abs().max() < 0.04
    assert abs((errors[:, :, 1] * x[:, :-2, 0]).mean()) < 0.1


def test_a_generator_repeats_a_sample_and_offsets_multiply_nu():
    process, offset = HawkesProcess(2), torch.tensor([0.0, np.log(50)]).expand(2000, 2)
    one, two = (process.sample(2000, torch.Generator().manual_seed(1), offset=offset) for _ in "12")
    assert torch.equal(one, two)
    np.testing.assert_allclose(one.mean(0), [1, 50], rtol=0.07)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HawkesProcess.from_parameters([[-0.1]], [1.0]), "A must be finite and not neg"),
        (lambda: HawkesProcess.from_parameters([[0.1]], [-1.0]), "nu must be finite and not neg"),
        (lambda: HawkesProcess.from_parameters([[0.1]], [1.0], [1, 2]), "dispersion must be"),
        (lambda: HawkesProcess.from_parameters([[1.5]], [1.0]).sample(500), "explodes"),
        (lambda: HawkesProcess(2).sample(5, offset=torch.zeros(4, 2)), "offset must have shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
