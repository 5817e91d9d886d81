"""Linear algebra that lets other threads run, where NumPy's or SciPy's own call would not.

`scipy.linalg` keeps the interpreter's lock. So do `@`, `vecdot` and `numpy.linalg.qr` when a result
has `MOST_LOCKED` values or fewer, however long they take. Threads would only take turns at these.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from fusion_app.compute.arrays import Array

MOST_LOCKED, LONG_SUM, QR_BAND = 500, 500, 32


def long_product(left: Array, right: Array) -> Array:
    """`left @ right`, where one or both are stacks of matrices."""
    count, (n_rows, length) = len(left if left.ndim == 3 else right), left.shape[-2:]
    if length < LONG_SUM or not 0 < count * n_rows * right.shape[-1] <= MOST_LOCKED:
        return np.asarray(left @ right)
    stacks = (own if own.ndim == 3 else [own] * count for own in (left, right))
    return np.array(list(map(np.dot, *stacks)))


def leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest of a symmetric matrix in ascending order, and their vectors."""
    size, kind = len(matrix), np.float32 if matrix.dtype == np.float32 else np.float64
    values, vectors = np.empty(size, kind), np.empty((size, count), kind, order="F")
    zero, found = np.zeros(1, kind), np.zeros(1, np.int64)
    given = (b"V", b"I", b"L", size, np.array(matrix, kind, order="F"), size, zero, zero)
    wanted = (size - count + 1, size, zero, found, values, vectors, size)

    def solve(work: Array, n_work: int) -> None:
        support, whole_work = np.empty(2 * size, np.int64), np.empty(10 * size, np.int64)
        name = "ssyevr" if kind is np.float32 else "dsyevr"
        _lapack(name, *given, *wanted, support, work, n_work, whole_work, len(whole_work))

    solve(best := np.empty(1, kind), -1)  # This only asks how much room is best.
    solve(work := np.empty(int(best[0]) + 1, kind), len(work))
    if found[0] == count:
        return values[:count], vectors
    values, vectors = np.linalg.eigh(matrix)  # Bisection can lose some among equal ones.
    return values[-count:], vectors[:, -count:]


def orthonormalised(matrix: Array, first: int = 0) -> Array:
    """The columns of its QR decomposition's Q, from the `first` on."""
    reflectors = np.array(matrix, np.float64, order="F")
    n_rows, rank = len(matrix), min(matrix.shape)
    basis = np.eye(n_rows, max(rank - first, 0), -first, order="F")
    if basis.size:
        band = min(QR_BAND, rank)
        factors, work = np.empty((2, band * rank))
        _lapack("dgeqrt", n_rows, rank, band, reflectors, n_rows, factors, band, work)
        turn = (rank, band, reflectors, n_rows, factors, band)
        _lapack("dgemqrt", b"L", b"N", *basis.shape, *turn, basis, n_rows, work)
    return basis


def _lapack(name: str, *arguments: bytes | int | Array) -> None:
    """SciPy's own routine, less its last argument. Arrays must have the type and order it needs."""
    status = ctypes.c_int64()
    _routine(name, len(arguments) + 1)(*map(_pointer, arguments), ctypes.byref(status))
    if status.value:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed, with status {status.value}.")


def _pointer(argument: bytes | int | Array) -> object:
    """Integers get 64 bits, which a little-endian LAPACK of either width reads alike."""
    if isinstance(argument, np.ndarray):
        return argument.ctypes.data
    return argument if isinstance(argument, bytes) else ctypes.byref(ctypes.c_int64(argument))


@cache
def _routine(name: str, n_arguments: int) -> Callable[..., None]:
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)
