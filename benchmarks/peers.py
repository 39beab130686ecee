"""Times the peers for `benchmarks.speed`. It runs in their own environment, without torchbar.

Each fits one l1 logistic regression a node. It gets the best of a dense or a sparse input, the best
way to use two cores, and the loosest tolerance at which it still reaches the objective.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse

GAP = 1e-6
MODES = {"one process": (1, "loky"), "two processes": (2, "loky"), "two threads": (2, "threading")}


def adelie(
    inputs: Any, lam: float, tolerance: float, levels: int = 1
) -> Callable[[np.ndarray], np.ndarray]:
    """With more `levels`, it comes down to `lam` along a path from the empty model."""
    import adelie as ad

    matrix = (ad.matrix.sparse if sparse.issparse(inputs) else ad.matrix.dense)(
        inputs, method="naive"
    )

    def fit(y: np.ndarray) -> np.ndarray:
        options = {
            "tol": tolerance,
            "irls_tol": tolerance,
            "early_exit": False,
            "progress_bar": False,
        }
        path = np.array([lam])
        if levels > 1 and (top := abs(inputs.T @ (y - y.mean())).max() / len(y)) > lam:
            path = np.geomspace(top, lam, levels)
        state = ad.grpnet(matrix, ad.glm.binomial(y), lmda_path=path, **options)
        return np.r_[state.intercepts[-1], state.betas[-1].toarray().ravel()]

    return fit


def skglm(inputs: Any, lam: float, tolerance: float) -> Callable[[np.ndarray], np.ndarray]:
    from skglm import SparseLogisticRegression

    return partial(_fit_estimator, SparseLogisticRegression(alpha=lam, tol=tolerance), inputs)


def liblinear(inputs: Any, lam: float, tolerance: float) -> Callable[[np.ndarray], np.ndarray]:
    from sklearn.linear_model import LogisticRegression

    # liblinear penalises the intercept; a large scale makes that negligible.
    options = {"solver": "liblinear", "l1_ratio": 1, "intercept_scaling": 100, "max_iter": 1000}
    model = LogisticRegression(C=1 / (lam * inputs.shape[0]), tol=tolerance, **options)
    return partial(_fit_estimator, model, inputs.tocsr() if sparse.issparse(inputs) else inputs)


def _fit_estimator(model: Any, inputs: Any, y: np.ndarray) -> np.ndarray:
    model.fit(inputs, y)
    return np.r_[np.ravel(model.intercept_), model.coef_.ravel()]


def fit_rows(
    peer: Any, inputs: Any, targets: np.ndarray, lam: float, tolerance: float
) -> np.ndarray:
    warnings.simplefilter("ignore")
    fit = peer(inputs, lam, tolerance)
    return np.array([fit(y.astype(float)) for y in targets])


def objective(theta: np.ndarray, x: np.ndarray, lam: float) -> float:
    logits = sparse.csr_matrix(x[:-1], dtype=float) @ theta[:, 1:].T + theta[:, 0]
    return (np.logaddexp(0, logits) - x[1:] * logits).mean(0).sum() + lam * abs(theta[:, 1:]).sum()


def race(peer: Any, x: np.ndarray, lam: float, goal: float) -> dict[str, Any]:
    forms = {
        "dense": np.asfortranarray(x[:-1], float),
        "sparse": sparse.csc_matrix(x[:-1], dtype=float),
    }
    targets = np.ascontiguousarray(x[1:].T)

    def run(
        form: str, mode: str, tolerance: float, rows: int | None = None
    ) -> tuple[float, np.ndarray]:
        jobs, backend = MODES[mode]
        start, parts = time.perf_counter(), np.array_split(targets[:rows], jobs)
        work = (delayed(fit_rows)(peer, forms[form], part, lam, tolerance) for part in parts)
        theta = np.concatenate(Parallel(jobs, backend)(work))
        return time.perf_counter() - start, theta

    form = min(
        forms, key=lambda form: min(run(form, "one process", 1e-5, rows=4)[0] for _ in range(2))
    )
    for tolerance in 10.0 ** -np.arange(2, 13):
        if (value := objective(run(form, "two processes", tolerance)[1], x, lam)) <= goal * (
            1 + GAP
        ):
            break
    repeats = range(5 if x.size < 10**6 else 1)
    seconds, mode = min(
        (run(form, mode, tolerance)[0], mode) for mode, _ in product(MODES, repeats)
    )
    setting = f"{form}, {mode}, tolerance {tolerance:g}"
    return {"seconds": seconds, "objective": value, "setting": setting}


if __name__ == "__main__":
    raster, lam, goal = np.load(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
    peers = {
        "adelie": partial(adelie, levels=int(sys.argv[4])),
        "skglm": skglm,
        "liblinear": liblinear,
    }
    print(json.dumps({name: race(peer, raster, lam, goal) for name, peer in peers.items()}))
