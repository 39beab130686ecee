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


def race(peer: Any, x: np.ndarray, lam: float, goal: float, dense: bool) -> None:
    """Print a line for each turn, so that there is something to say if time runs out."""
    forms = {"sparse": sparse.csc_matrix(x[:-1], dtype=float)}
    if dense:
        forms["dense"] = np.asfortranarray(x[:-1], float)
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

    def report(seconds: float, mode: str) -> None:
        setting = f"{form}, {mode}, tolerance {tolerance:g}"
        print(json.dumps({"seconds": seconds, "objective": value, "setting": setting}), flush=True)

    for tolerance in 10.0 ** -np.arange(2, 13):
        seconds, theta = run(form, "two processes", tolerance)
        value = objective(theta, x, lam)
        report(seconds, "two processes")
        if value <= goal * (1 + GAP):
            break
    for _, mode in product(range(5 if x.size < 10**6 else 1), reversed(MODES)):
        if (again := run(form, mode, tolerance)[0]) < seconds:
            report(seconds := again, mode)


if __name__ == "__main__":
    name, path, lam, goal, levels, dense = json.loads(sys.argv[1])
    peers = {"adelie": partial(adelie, levels=levels), "skglm": skglm, "liblinear": liblinear}
    race(peers[name], np.load(path), lam, goal, dense)
