"""The paper's experiments that need no outside data, as Markdown tables."""

import argparse
import contextlib

import numpy as np
import scipy.sparse
from measure import alternately, geometric_mean, heading, row, timed

import ksafbb
from ksafbb.problems.pca import modified_pca

COLUMNS = (2, 20, 60, 100)
# The paper's mean evaluations: rho = 1/2 and rho = 1/4 from its first table, and g1 and g2 from its second.
PAPER_EVALUATIONS = {
    "-1": [
        (391.1, 397.6, 401.8, 402.2),
        (822.7, 597.2, 816.5, 717.6),
        (890.7, 645.6, 931.1, 741.4),
        (942.0, 696.2, 987.5, 869.4),
    ],
    "random": [
        (403.9, 405.9, 409.1, 436.4),
        (839.8, 615.4, 839.7, 710.3),
        (962.8, 692.0, 941.3, 789.1),
        (1032.5, 714.9, 1039.8, 856.0),
    ],
}
EXAMPLE_3 = {2: 156.392381, 5: 78.828747, 20: 15.706870, 50: 4.139174, 100: 1.466281}  # pymanopt's residuals


def quadratic_run(p: int, minima: np.ndarray, seed: int, **options) -> tuple[int, float]:
    """Evaluations and the relative error, for sum_i x_i^T A_i x_i with n = 4000."""
    n = 4000
    diagonals = np.arange(1.0, n + 1)[:, None] + n * np.arange(p)
    np.fill_diagonal(diagonals, minima)
    doubled = 2 * diagonals

    def fun(x):
        gradient = doubled * x
        return np.vdot(x, gradient) / 2, gradient

    start = np.random.default_rng(seed).standard_normal((n, p))
    result = ksafbb.minimize(fun, start, gtol=1e-6, xtol=1e-6, ftol=1e-10, maxiter=3000, **options)
    return result.nfev, abs(result.fun / minima.sum() - 1)


def quadratics(starts: int) -> None:
    variants = ({"rho": 0.5}, {"rho": 0.25}, {"rho": 0.5, "g": "damped"})
    heading(
        f"Heterogeneous quadratics: mean evaluations over {starts} starts (the paper's)",
        *("l", "p", "rho = 1/2", "rho = 1/4", "saved", "rho = 1/2 with g2", "saved", "Mean relative errors"),
    )
    for kind, table in PAPER_EVALUATIONS.items():
        for p, (half, quarter, g1, g2) in zip(COLUMNS, table, strict=True):
            minima = -np.ones(p) if kind == "-1" else -np.random.default_rng(p).random(p)
            means = [
                np.mean([quadratic_run(p, minima, seed, **options) for seed in range(starts)], axis=0)
                for options in variants
            ]
            (a, b, c), errors = np.transpose(means)
            row(
                *(
                    kind,
                    p,
                    f"{a:.0f} ({half:.0f})",
                    f"{b:.0f} ({quarter:.0f})",
                    f"{1 - b / a:.0%} ({1 - quarter / half:.0%})",
                ),
                *(f"{c:.0f} ({g2:.0f})", f"{1 - c / a:.0%} ({1 - g2 / g1:.0%})", ", ".join(f"{e:.0e}" for e in errors)),
            )


def example_2(misprinted: bool = False) -> np.ndarray:
    i, j = np.indices((500, 500)) + 1.0
    roots = 0.186 * abs(np.sqrt(i) - np.sqrt(j))
    power = np.maximum(i, j) ** 1.511
    return np.exp(-0.480 * abs(i - j) / (power - roots) if misprinted else -0.480 * abs(i - j) / power - roots)


def example_3() -> np.ndarray:
    i, j = np.indices((500, 500))
    return 0.5 + 0.5 * np.exp(-0.05 * abs(i - j))


def example_3_weights() -> np.ndarray:
    generator = np.random.default_rng(0)
    upper = np.triu_indices(500, 1)
    weights = np.zeros((500, 500))
    values = generator.uniform(0.1, 10, len(upper[0]))
    values[generator.choice(len(values), 100, replace=False)] = generator.uniform(0.01, 100, 100)
    weights[upper] = values
    return weights + weights.T


def correlations() -> None:
    heading(
        "Nearest correlation", "Problem", "Rank", "Residual", "Evaluations", "The paper's residual", "and evaluations"
    )
    for name, target in (("Ex. 2", example_2()), ("Ex. 2 as printed", example_2(misprinted=True))):
        for rank in (2, 5, 20, 50, 100):
            result = ksafbb.nearest_correlation(target, rank)
            row(name, rank, f"{result.residual:.6g}", result.nfev, "", "")
    paper = {2: (912.0, 48), 5: (453.9, 85), 20: (88.09, 156), 50: (21.89, 731), 100: (6.289, 3011), 125: (3.939, 3008)}
    for rank, (residual, evaluations) in paper.items():
        result = ksafbb.nearest_correlation(example_3(), rank, example_3_weights())
        row("Ex. 3, random H", rank, f"{result.residual:.4g}", result.nfev, f"{residual:.4g}", evaluations)


class ReachedError(Exception):
    pass


def conjugate_gradients(target: np.ndarray, rank: int, residual: float) -> int:
    """pymanopt from the same start, on the same cheap form of the cost, stopped once it has the residual."""
    import pymanopt

    manifold, constant, count, last = pymanopt.manifolds.Oblique(rank, len(target)), np.sum(target**2), [0], {}

    def products(v):
        if last.get("v") is not v:
            count[0] += 1
            last.update(v=v, small=v @ v.T, image=v @ target)
        return last["small"], last["image"]

    @pymanopt.function.numpy(manifold)
    def cost(v):
        small, image = products(v)
        value = (np.sum(small**2) + constant) / 2 - np.vdot(v, image)
        if 2 * value <= residual**2:
            raise ReachedError
        return value

    @pymanopt.function.numpy(manifold)
    def gradient(v):
        small, image = products(v)
        return 2 * (small @ v - image)

    optimiser = pymanopt.optimizers.ConjugateGradient(
        max_iterations=10**5, min_gradient_norm=1e-5, max_cost_evaluations=10**6, verbosity=0
    )
    with contextlib.suppress(ReachedError):
        optimiser.run(
            pymanopt.Problem(manifold, cost, euclidean_gradient=gradient), initial_point=modified_pca(target, rank)
        )
    return count[0]


def race() -> None:
    heading(
        "Ex. 3 with H = 1, the start included",
        "Rank",
        "Residual",
        "Relative to the reference",
        "Evaluations",
        "Time / ms",
        "pymanopt's evaluations",
        "Time / ms",
        "Ratio",
    )
    target, ratios = example_3(), []
    for rank, reference in EXAMPLE_3.items():
        residual = ksafbb.nearest_correlation(target, rank).residual
        (ours, result), (theirs, evaluations) = alternately(
            5,
            lambda r=rank: timed(ksafbb.nearest_correlation, target, r),
            lambda r=rank, goal=residual: timed(conjugate_gradients, target, r, goal),
        )
        ratios.append(theirs / ours)
        row(
            rank,
            f"{residual:.6f}",
            f"{residual / reference - 1:.0e}",
            result.nfev,
            round(1e3 * ours),
            evaluations,
            round(1e3 * theirs),
            ratios[-1],
        )
    row("geometric mean", *[""] * 6, geometric_mean(ratios))


def fixed() -> None:
    heading("Fixed entries: n = 300, three zeros in a row", "Rank", "Residual", "Evaluations", "Largest violation")
    generator = np.random.default_rng(0)
    target = np.corrcoef(generator.standard_normal((300, 40)) + 0.7 * generator.standard_normal(40))
    entries = {
        (i, int(j)): 0.0
        for i in range(299)
        for j in generator.choice(range(i + 1, 300), min(3, 299 - i), replace=False)
    }
    for rank in (10, 50, 100):
        result = ksafbb.nearest_correlation(target, rank, fixed=entries)
        row(rank, f"{result.residual:.4f}", result.nfev, f"{max(abs(result.matrix[pair]) for pair in entries):.0e}")


def drift_run(weights: np.ndarray, control: bool) -> list[float]:
    """The feasibility error at each step, for the largest tr(X^T A X diag(weights))."""
    laplacian, errors = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(10_000, 10_000), format="csr"), []

    def fun(x):
        image = laplacian @ x * weights
        return -np.vdot(x, image), -2 * image

    start = np.random.default_rng(0).standard_normal((10_000, len(weights)))
    endless = {"gtol": 0, "xtol": 0, "ftol": 0, "maxiter": 3000}
    ksafbb.minimize(fun, start, feasibility_control=control, callback=lambda r: errors.append(r.feasibility), **endless)
    return errors


def drift() -> None:
    heading(
        "Feasibility error: the four largest eigenvalues of a Laplacian of order 10,000",
        *("Columns' weights", "Control", "Step 10", "Step 100", "Step 1,000", "Step 3,000", "Largest"),
    )
    for weights in ((1, 1, 1, 1), (4, 3, 2, 1)):
        for control in (True, False):
            errors = drift_run(np.array(weights), control)
            steps = (f"{errors[k - 1]:.0e}" if k <= len(errors) else "stopped" for k in (10, 100, 1000, 3000))
            row(", ".join(map(str, weights)), "on" if control else "off", *steps, f"{max(errors):.0e}")


SECTIONS = {section.__name__: section for section in (quadratics, correlations, race, fixed, drift)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=SECTIONS, nargs="+", default=SECTIONS)
    parser.add_argument("--starts", type=int, default=10, help="random starts for each quadratic")
    arguments = parser.parse_args()
    for name in arguments.only:
        SECTIONS[name](*[arguments.starts] * (name == "quadratics"))
