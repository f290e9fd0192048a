"""Checks the arguments of `minimize`, and turns them into the loop's."""

import numbers
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .algebra import Array, Blocks, adjoint, hermitian_part, in_double
from .constraints import Constraint, GeneralisedStiefel, Stiefel, UnitColumns
from .curves import STIEFEL_CURVES
from .method import Method
from .space import Space


def _finite(name: str, value: Any) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite numbers, without NaN")
    return np.array(in_double(array), order="C")


def starting_blocks(x0: Any) -> tuple[Blocks, list[tuple[int, ...]], bool]:
    """Return the start as matrices, the shapes in which it was given, and whether it was a list of arrays."""
    is_product = isinstance(x0, list | tuple) and len(x0) > 0 and all(isinstance(x, np.ndarray) for x in x0)
    arrays = [_finite("x0", x) for x in (x0 if is_product else [x0])]
    for array in arrays:
        if array.ndim not in (1, 2) or not array.size:
            raise ValueError(f"x0 must be a matrix, a vector, or a list of arrays, and not of shape {array.shape}")
    return [array.reshape(len(array), -1) for array in arrays], [array.shape for array in arrays], is_product


def checked_like(name: str, given: Any, point: Blocks, shapes: list[tuple[int, ...]], is_product: bool) -> Blocks:
    """Check a user's vector against the point, and copy it into blocks like the point's."""
    arrays = [np.asarray(array) for array in (given if is_product else [given])]
    if [array.shape for array in arrays] != shapes:
        raise ValueError(f"{name} has the shape {[a.shape for a in arrays]}, and x0 has {shapes}")
    for array, x in zip(arrays, point, strict=True):
        if array.dtype.kind == "c" and x.dtype.kind != "c" and array.imag.any():
            raise ValueError(f"{name} is complex and x0 is real: start from a complex x0")
    return [
        np.array(a if x.dtype.kind == "c" else a.real, x.dtype, order="C").reshape(x.shape)
        for a, x in zip(arrays, point, strict=True)
    ]


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _metric(metric: Any, rows: int) -> Any:
    if metric is None:
        return scipy.sparse.identity(rows, format="csr")
    if not isinstance(metric, LinearOperator) and not scipy.sparse.issparse(metric):
        metric = _finite("metric", metric)
    if metric.shape != (rows, rows):
        raise ValueError(f"metric has the shape {metric.shape}, and x0 has {rows} rows")
    probes = np.random.default_rng(0).standard_normal((rows, min(rows, 8)))
    sample = probes.T @ _finite("metric", metric @ probes)
    if abs(sample - adjoint(sample)).max() > 1e-8 * abs(sample).max():
        raise ValueError("metric must be symmetric, or Hermitian")
    # A matrix too large to diagonalise is only probed.
    small = not isinstance(metric, LinearOperator) and rows <= (2000 if isinstance(metric, np.ndarray) else 500)
    spectrum = np.linalg.eigvalsh(_dense(metric) if small else sample)
    diagonal = spectrum if isinstance(metric, LinearOperator) else metric.diagonal().real
    if any(values.min() < -1e-10 * abs(values).max() for values in (spectrum, diagonal)):
        raise ValueError("metric must be positive semidefinite")
    return metric


def _gram(gram: Any, columns: int) -> Array:
    if gram is None:
        return np.eye(columns)
    gram = np.atleast_2d(_finite("gram", _dense(gram)))
    if gram.shape != (columns, columns):
        raise ValueError(f"gram has the shape {gram.shape}, and x0 has {columns} columns")
    if abs(gram - adjoint(gram)).max() > 1e-10 * abs(gram).max() or np.linalg.eigvalsh(gram)[0] <= 0:
        raise ValueError("gram must be symmetric, or Hermitian, and positive definite")
    return hermitian_part(gram)


def _constraint(x: Array, metric: Any, gram: Any, kind: str) -> Constraint:
    if kind == "unit_columns":
        if metric is not None or gram is not None:
            raise ValueError("metric and gram do not apply to unit_columns")
        return UnitColumns()
    if kind != "orthonormal":
        raise ValueError(f"constraint must be 'orthonormal' or 'unit_columns', not {kind!r}")
    rows, columns = x.shape
    if columns > rows:
        raise ValueError(f"x0 has more columns ({columns}) than rows ({rows}), so they cannot be orthogonal")
    if metric is None and gram is None:
        return Stiefel()
    return GeneralisedStiefel(_metric(metric, rows), _gram(gram, columns))


def build_constraints(starts: Blocks, is_product: bool, metric: Any, gram: Any, kind: Any) -> list[Constraint]:
    """Give each block its constraint. For a product, an argument may have an entry for each block."""

    def for_each(name: str, value: Any) -> list:
        if not is_product or not isinstance(value, list | tuple):
            return [value] * len(starts)
        if len(value) != len(starts):
            raise ValueError(f"{name} has {len(value)} entries, and x0 has {len(starts)} blocks")
        return list(value)

    return list(
        map(_constraint, starts, for_each("metric", metric), for_each("gram", gram), for_each("constraint", kind))
    )


def check_tolerances(**values: Any) -> None:
    for name, value in values.items():
        if not isinstance(value, numbers.Real) or not value >= 0:  # type: ignore[operator]
            raise ValueError(f"{name} must be a number that is not negative, not {value!r}")


def build_method(
    space: Space, rho: float, g: str, curve: str, control: bool, memory: int, preconditioned: bool
) -> Method:
    """Check that the options go together, and collect them in a `Method`."""
    if not isinstance(rho, numbers.Real) or not 0 < rho < np.inf:
        raise ValueError(f"rho must be positive, not {rho!r}")
    if g not in ("linear", "damped"):
        raise ValueError(f"g must be 'linear' or 'damped', not {g!r}")
    if curve not in STIEFEL_CURVES:
        raise ValueError(f"curve must be one of {', '.join(STIEFEL_CURVES)}, not {curve!r}")
    if not isinstance(memory, numbers.Integral) or memory < 0:
        raise ValueError(f"memory must be a whole number that is not negative, not {memory!r}")
    if curve != "afbb" and not all(isinstance(c, Stiefel) for c in space.constraints):
        raise ValueError(f"curve={curve!r} applies to X*X = I alone")
    if g == "damped" and curve not in ("afbb", "rank-2"):
        raise ValueError(f"g does not apply to curve={curve!r}")
    if rho not in (0.25, 0.5) and any(isinstance(c, GeneralisedStiefel) for c in space.constraints):
        raise ValueError(
            "with metric or gram, rho must be 1/4 (Euclidean steepest descent) or 1/2 (the paper's direction)"
        )
    if (memory or preconditioned) and (rho != 0.25 or curve in ("rank-2", "projection")):
        raise ValueError("memory and precondition need rho = 1/4, and a curve that can follow any direction")
    return Method(rho, curve, g == "damped", bool(control), int(memory), bounded_start=memory > 0, shortest_move=1e-15)
