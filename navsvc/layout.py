"""Records: each is a numpy dtype, from which every other view of its bytes is derived."""

import struct
from typing import Any

import numpy as np

CACHE_LINE = 64
# A solution row is the Earth-fixed state, then the lower triangle of its covariance by rows.
ROW = 27
POSITION, VELOCITY, STATE, COVARIANCE = slice(0, 3), slice(3, 6), slice(0, 6), slice(6, ROW)
LOWER = np.tril_indices(6)
VARIANCES = COVARIANCE.start + np.flatnonzero(np.equal(*LOWER))
"""Where a row has the diagonal of its covariance."""


def record(
    *fields: tuple[object, ...], ints: str = "", floats: str = "", flags: str = ""
) -> np.dtype[np.void]:
    """The scalars, named in a string for each type, come first."""
    scalars = [
        (name, kind) for names, kind in ((ints, "i8"), (floats, "f8"), (flags, "?")) for name in names.split()
    ]
    return np.dtype([*scalars, *fields], align=True)


def resized(layout: np.dtype[Any], **changes: Any) -> np.dtype[Any]:
    """With some fields of another shape or type. None removes one, and a new name adds one."""
    fields = {name: layout[name] for name in layout.names or ()}
    for name, change in changes.items():
        is_shape = isinstance(change, int | tuple)
        fields[name] = np.dtype((fields[name].base, change)) if is_shape else change
    return np.dtype([(name, kind) for name, kind in fields.items() if kind is not None], align=True)


def lined_up(dtype: np.dtype[np.void]) -> np.dtype[np.void]:
    """With each field that is whole cache lines starting on one: lanes that straddle two are slow."""
    names, offsets, end = dtype.names or (), [], 0
    for name in names:
        kind = dtype[name]
        offsets.append(end + -end % (kind.alignment if kind.itemsize % CACHE_LINE else CACHE_LINE))
        end = offsets[-1] + kind.itemsize
    fields = {"names": names, "formats": [dtype[name] for name in names], "offsets": offsets}
    return np.dtype(fields | {"itemsize": end + -end % CACHE_LINE}, align=True)  # type: ignore[call-overload,no-any-return]


def packer(dtype: np.dtype[np.void], names: str = "") -> struct.Struct:
    """Packs and unpacks the named fields, or all, with arrays flattened. numpy is slow on one record."""
    codes, end = "=", 0
    for name in names.split() or dtype.names or ():
        kind, offset = dtype[name], dtype.fields[name][1]  # type: ignore[index]
        assert offset >= end, f"{name} comes earlier in the record"
        code = "q" if kind.base == np.int64 else "I" if kind.base == np.uint32 else kind.base.char
        codes += f"{offset - end}x{kind.itemsize // kind.base.itemsize}{code}"
        end = offset + kind.itemsize
    return struct.Struct(codes)
