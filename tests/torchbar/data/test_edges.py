import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from torchbar import InputError
from torchbar.data.edges import Map

NODES, MAP = ["007", "b", "c"], np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
FILES = [
    "from,to\n007,b\nc,b\n",
    "007,b\nb,c\n",
    "area,007,b,c,note\n007,0,1,0,x\nb,1,0,1,y\nc,0,1,0,z\n",
    "km,from,to,\n12, 007 , b,\n,,,\n30,c,b,\n",
    "c,007,b\n0,0,1\n0,0,1\n1,1,0\n",
    "area;b;c;007;d\nd;1;1;1;0\n007;1;;0;1\nb;1;1;1;1\nc;1;0;0;1\n",
]


@pytest.mark.parametrize(
    "given",
    [
        [("007", "b"), ("c", "b")],
        MAP.tolist(),
        MAP + np.eye(3),
        sparse.csr_array(MAP),
        pl.DataFrame(MAP > 0, NODES),
        pl.DataFrame({"one": ["007", "b"], "other": ["b", "c"]}),
        pd.DataFrame(MAP, NODES, NODES).iloc[[2, 0, 1]],
        *FILES,
    ],
)
def test_every_form_gives_the_same_map(given, tmp_path):
    if isinstance(given, str):
        (tmp_path / "map.csv").write_text(given)
        given = tmp_path / "map.csv"
    np.testing.assert_array_equal(Map("neighbours", given).matrix(NODES), MAP)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([("7", "b")], "names '7', but the nodes are"),
        (np.ones((4, 4)), r"a \(3, 3\) matrix"),
        (-MAP, "weights above 0"),
        (np.eye(3), "no pair of two different nodes"),
        (pl.DataFrame(MAP, ["x", "b", "c"]), "no row or no column for '007'"),
    ],
)
def test_a_bad_map_is_named(given, message):
    with pytest.raises(InputError, match=message):
        Map("neighbours", given).matrix(NODES)
