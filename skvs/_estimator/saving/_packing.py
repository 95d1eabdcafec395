"""Stores large arrays in less space, without changing a bit of them."""

from typing import Any, Final

import numpy as np

from ..._utils._arrays import CHUNK, Array, evenly_spaced

_FEWEST_ENTRIES: Final = 2000
# A column is stored as codes if it has at most this share of distinct values.
_DISTINCT: Final = 0.5


def pack(array: Array) -> Any:
    """Return a symmetric matrix as a triangle, and much repeated values as codes."""
    if array.size < _FEWEST_ENTRIES or array.ndim > 2 or array.dtype not in (np.float64, np.int64):
        return array
    is_fortran = array.flags.f_contiguous and not array.flags.c_contiguous
    packed = {"packed": array.shape, "type": array.dtype.str, "order": "F" if is_fortran else "C"}
    bits = np.asarray(array).view(np.int64)
    if array.ndim == 2 and np.array_equal(bits, bits.T):
        return packed | {"triangle": bits[np.triu_indices(len(bits))]}
    columns = bits.reshape(len(bits), -1).T if len(bits) > 2 * bits[0].size else [bits.ravel()]
    coded = list(map(_coded, columns))
    is_smaller = sum(part.nbytes for parts in coded for part in parts) < array.nbytes
    return packed | {"columns": coded} if is_smaller else array


def unpack(packed: dict[str, Any]) -> Array:
    bits = np.empty(packed["packed"], np.int64, packed["order"])
    if "triangle" in packed:
        upper = np.triu_indices(len(bits))
        bits[upper] = bits.T[upper] = packed["triangle"]
    else:
        columns = [values[tuple(codes)] for values, *codes in packed["columns"]]
        bits[...] = np.transpose(columns).reshape(bits.shape)
    return bits.view(np.dtype(packed["type"]).newbyteorder("="))


def _coded(column: Array) -> list[Array]:
    """Return the distinct values and each entry's code, or only the column if that saves little."""
    some = column[evenly_spaced(len(column), CHUNK)]
    if len(np.unique(some)) <= _DISTINCT * len(some):
        values, codes = np.unique(column, return_inverse=True)
        return [values, codes.astype(np.min_scalar_type(len(values) - 1))]
    is_small = -(2**31) <= column.min() <= column.max() < 2**31
    return [column.astype(np.int32 if is_small else np.int64)]
