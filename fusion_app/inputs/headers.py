"""A NIfTI-1 header as bytes. A cohort's are alike, so nibabel need parse and check only one."""

import math
import os
import stat
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

HEADER_BYTES = 352
BYTE_ORDERS = {struct.pack(f"{order}i", 348): order for order in "<>"}
MAGIC_WITHOUT_EXTENSIONS = b"n+1\0\0\0\0\0"
GZIP_FORMAT = 31
# nibabel needs the first. A file shorter than the second is unpacked whole, and its sum checked.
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
        start, n_bytes = _start_and_length(str(path))
    except (OSError, ValueError, zlib.error):
        return None
    order = BYTE_ORDERS.get(start[:4])
    if order is None or start[344:HEADER_BYTES] != MAGIC_WITHOUT_EXTENSIONS:
        return None
    slope, intercept = struct.unpack_from(f"{order}2f", start, 112)
    if slope == 0 or not math.isfinite(slope):
        slope, intercept = 1.0, 0.0
    form = start[:112] + start[120:124] + start[132:148] + start[252:344]
    return RawHeader(form, slope, intercept, n_bytes) if math.isfinite(intercept) else None


def _start_and_length(name: str) -> tuple[bytes, int]:
    if not name.endswith((".nii", ".nii.gz")):
        return b"", 0
    status = os.stat(name)  # noqa: PTH116
    if not stat.S_ISREG(status.st_mode):  # Opening a pipe would wait for its writer.
        return b"", 0
    file = os.open(name, os.O_RDONLY)
    try:
        if name.endswith(".nii"):
            return os.read(file, HEADER_BYTES), status.st_size
        packed = os.read(file, UNPACKED_BYTES)
        n_bytes = int.from_bytes(os.pread(file, 4, status.st_size - 4), "little")
    finally:
        os.close(file)
    # zlib stops at the length asked for, where ISA-L unpacks up to 64 kB.
    inflater = zlib.decompressobj(GZIP_FORMAT)
    most = UNPACKED_BYTES if n_bytes < UNPACKED_BYTES else NEEDED_BYTES
    start = inflater.decompress(packed, most)
    return (start, n_bytes) if len(start) >= NEEDED_BYTES or inflater.eof else (b"", 0)
