"""BLAS and LAPACK for kernels: products, and the Cholesky factors of C-ordered float64 matrices.

For 25 rows, NumPy's checks and copies take five times as long as these routines. numba's own
`numpy.dot` is as quick, but takes half a second to compile for each type and order.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import get_cython_function_address, intrinsic

from fusion_app.compute.arrays import Array
from fusion_app.compute.kernels import compiled, inlined

Generator: TypeAlias = Callable[
    [BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value
]
WORD = ir.IntType(64)
"""For integers and letters. A little-endian library of either width reads it alike."""
GEMMS = {types.float32: "sgemm", types.float64: "dgemm"}
CHOLESKY_STEPS = {"dpotrf": "U", "dtrtri": "UN", "dlauum": "U"}
"""With their letters. They see a C-ordered matrix transposed, so "U" is our lower triangle."""

for _library, _names in (("blas", GEMMS.values()), ("lapack", CHOLESKY_STEPS)):
    for _name in _names:  # By symbols, since numba cannot cache code that holds an address.
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        binding.add_symbol(f"fusion_app_{_name}", _address)


def _call(builder: ir.IRBuilder, name: str, *arguments: str | ir.Value) -> None:
    """One of SciPy's routines, which take everything by its address."""
    values = [WORD(ord(own)) if isinstance(own, str) else own for own in arguments]
    pointers = [
        own if own.type.is_pointer else cgutils.alloca_once_value(builder, own) for own in values
    ]
    form = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
    function = cgutils.get_or_insert_function(builder.module, form, f"fusion_app_{name}")
    builder.call(function, [builder.bitcast(own, cgutils.voidptr_t) for own in pointers])


def _stride(builder: ir.IRBuilder, length: ir.Value) -> ir.Value:
    """The routines refuse 0, even for an empty matrix."""
    return builder.select(builder.icmp_signed("==", length, WORD(0)), WORD(1), length)


def _multiplication(
    _: object, left: types.Array, right: types.Array, result: types.Array
) -> tuple[Signature, Generator] | None:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, given: Sequence[ir.Value]
    ) -> ir.Value:
        kinds = signature.args
        arrays = [
            context.make_array(k)(context, builder, v) for k, v in zip(kinds, given, strict=True)
        ]
        shapes = [cgutils.unpack_tuple(builder, own.shape) for own in arrays]
        a, b, c = (
            (own.data, _stride(builder, shape[kind.layout == "C"]))
            for own, shape, kind in zip(arrays, shapes, kinds, strict=True)
        )
        # In Fortran's order this is resultᵀ = rightᵀ leftᵀ.
        letters = ("N" if kind.layout == "C" else "T" for kind in (right, left))
        one, zero = (context.get_constant(result.dtype, number) for number in (1, 0))
        sizes = (shapes[2][1], shapes[2][0], shapes[0][1])
        _call(builder, GEMMS[result.dtype], *letters, *sizes, one, *b, *a, zero, *c)
        return context.get_dummy_value()

    if result.layout != "C" or any(
        k.layout == "A" or k.dtype != result.dtype for k in (left, right)
    ):
        return None  # numba then refuses the kernel, which would misread them.
    return types.void(left, right, result), generate


multiply: Callable[[Array, Array, Array], None] = intrinsic(_multiplication)
"""Put `left @ right` in a third matrix. Either of the two may be the `.T` of one."""


def _cholesky_step(name: str) -> Callable[[Array], int]:
    """It returns LAPACK's status."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, given: Sequence[ir.Value]
    ) -> ir.Value:
        matrix = context.make_array(signature.args[0])(context, builder, given[0])
        size = builder.extract_value(matrix.shape, 0)
        status = cgutils.alloca_once_value(builder, WORD(0))
        _call(
            builder, name, *CHOLESKY_STEPS[name], size, matrix.data, _stride(builder, size), status
        )
        return builder.load(status)

    def typed(_: object, matrix: types.Array) -> tuple[Signature, Generator] | None:
        return (types.int64(matrix), generate) if matrix == types.float64[:, ::1] else None

    return cast(Callable[[Array], int], intrinsic(typed))


_dpotrf, _dtrtri, _dlauum = map(_cholesky_step, CHOLESKY_STEPS)


@inlined
def factorise(matrix: Array) -> float:
    """Put the Cholesky factor in the lower triangle, and return the log determinant."""
    if _dpotrf(matrix):
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    log_determinant = 0.0
    for i in range(len(matrix)):
        log_determinant += 2 * np.log(matrix[i, i])
    return log_determinant


@inlined
def whiten(matrix: Array) -> None:
    """Overwrite it with its Cholesky factor's inverse."""
    factorise(matrix)
    _dtrtri(matrix)
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = 0


@inlined
def invert(matrix: Array) -> float:
    """Overwrite it with its inverse, and return its log determinant."""
    log_determinant = factorise(matrix)
    _dtrtri(matrix)
    _dlauum(matrix)
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    return log_determinant


def inverses(matrices: Array) -> tuple[Array, Array]:
    """Of a stack of any type and order, and its log determinants."""
    inverted, log_determinants = np.array(matrices, np.float64, order="C"), np.empty(len(matrices))
    _invert_each(inverted, log_determinants)
    return inverted, log_determinants


@compiled
def _invert_each(matrices: Array, log_determinants: Array) -> None:
    for n in range(len(matrices)):
        log_determinants[n] = invert(matrices[n])
