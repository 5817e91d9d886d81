"""A NIfTI-1 header as bytes. A cohort's are alike, so nibabel need parse and check only one."""

import math
import struct
from io import FileIO
from pathlib import Path
from typing import NamedTuple

from isal import isal_zlib

from fusion_app.inputs.compression import InflationError

HEADER_BYTES = 352
BYTE_ORDERS = {struct.pack(f"{order}i", 348): order for order in "<>"}
MAGIC_WITHOUT_EXTENSIONS = b"n+1\0\0\0\0\0"
GZIP_FORMAT = 31
# nibabel needs the first and unpacks the second, so damage within them is found at once.
NEEDED_BYTES, UNPACKED_BYTES = 1024, 8192


class RawHeader(NamedTuple):
    """`form` leaves out what is each file's own: its scaling, its range and its description.

    `n_bytes` is the file's length once unpacked, as far as gzip records it.
    """

    form: bytes
    slope: float
    intercept: float
    n_bytes: int


def raw_header(path: Path) -> RawHeader | None:
    """None for another format, or for anything amiss, which is left to nibabel to name."""
    try:
        start, n_bytes = _start_and_length(path)
    except (OSError, InflationError):
        return None
    order = BYTE_ORDERS.get(start[:4])
    if order is None or start[344:HEADER_BYTES] != MAGIC_WITHOUT_EXTENSIONS:
        return None
    slope, intercept = struct.unpack_from(f"{order}2f", start, 112)
    if slope == 0 or not math.isfinite(slope):
        slope, intercept = 1.0, 0.0
    form = start[:112] + start[120:124] + start[132:148] + start[252:344]
    return RawHeader(form, slope, intercept, n_bytes) if math.isfinite(intercept) else None


def _start_and_length(path: Path) -> tuple[bytes, int]:
    is_packed = (name := str(path)).endswith(".nii.gz")
    if not (is_packed or name.endswith(".nii")) or not path.is_file():
        return b"", 0
    with FileIO(name) as file:
        if not is_packed:
            return file.read(HEADER_BYTES), file.seek(0, 2)
        inflater = isal_zlib.decompressobj(GZIP_FORMAT)
        start = inflater.decompress(file.read(UNPACKED_BYTES), UNPACKED_BYTES)
        if len(start) < NEEDED_BYTES and not inflater.eof:
            return b"", 0
        file.seek(-4, 2)
        return start, int.from_bytes(file.read(4), "little")
