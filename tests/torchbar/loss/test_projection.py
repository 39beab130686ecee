import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from torchbar import InputError, project_l1_ball


@given(seed=st.integers(0, 1000), radius=st.floats(0.01, 8), weighted=st.booleans())
def test_equals_the_root_of_the_dual(seed, radius, weighted):
    random = np.random.default_rng(seed)
    a, metric = random.normal(size=6).round(1), random.uniform(0.1, 5, 6) ** weighted

    def shrunk(level):
        return np.maximum(abs(a) - level / metric, 0)

    level = 0 if abs(a).sum() <= radius else brentq(lambda v: shrunk(v).sum() - radius, 0, 99)
    result = project_l1_ball(torch.tensor(a), radius, metric=torch.tensor(metric))
    np.testing.assert_allclose(result, np.sign(a) * shrunk(level), atol=1e-10)


def test_returns_a_new_tensor_and_leaves_inner_rows_alone():
    A = torch.tensor([[3.0, -3.0], [0.1, 0.2]])
    assert torch.equal(project_l1_ball(A), torch.tensor([[0.5, -0.5], [0.1, 0.2]]))
    assert torch.equal(project_l1_ball(A, float("inf")), A) and A[0, 0] == 3
    assert not project_l1_ball(A, 0.0).any()


@pytest.mark.parametrize(("entry", "radius"), [(1.0, -1.0), (torch.nan, 1.0)])
def test_bad_input_is_refused(entry, radius):
    with pytest.raises(InputError):
        project_l1_ball(torch.tensor([[entry]]), radius)
