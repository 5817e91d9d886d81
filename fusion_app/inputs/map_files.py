"""Any file of maps, as a space and rows of numbers."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.threads import parsing_safely
from fusion_app.errors import BadDataError
from fusion_app.files import require_file, require_size
from fusion_app.inputs.compression import is_gzip
from fusion_app.inputs.headers import RawHeader, raw_header
from fusion_app.inputs.images import (
    CHUNK_BYTES,
    COPY_AGAIN,
    Stored,
    files_of,
    load_image,
    read_volumes,
    reading,
    scaled_values,
)
from fusion_app.inputs.spaces import CiftiSpace, ColumnSpace, Space, SurfaceSpace, VolumeSpace
from fusion_app.inputs.spaces.surface import GIFTI_STRUCTURES

FSAVERAGE_SIZES = (642, 2_562, 10_242, 40_962, 163_842)
MESH_INTENTS = {nib.nifti1.intent_codes.code[name] for name in ("pointset", "triangle", "vector")}
MAX_MESH_MB = 128
MAX_FORMS = 256


@dataclass(frozen=True)
class MapFile:
    """A checked file whose values are read only when asked for.

    Attributes
    ----------
    rows : callable
        Given ascending indices of maps, yields each as a float32 row of `space`.
    header : object
        nibabel's header, where the format has one. Files with one `RawHeader.form` share it.
    has_mesh : bool
        Whether it holds the mesh that its values lie on.
    can_travel : bool
        Whether it holds no values, and can be pickled to be read elsewhere.
    is_seekable : bool
        Whether any one of its maps is as quick to read as the next.
    """

    path: Path
    space: Space
    n_maps: int
    rows: Callable[[Sequence[int]], Iterator[Array]]
    header: Any = None
    has_mesh: bool = False
    can_travel: bool = False
    is_seekable: bool = False

    @classmethod
    def of_values(cls, path: Path, space: Space, values: Array) -> "MapFile":
        """A file whose (maps, size) values have been read already."""
        return cls(path, space, len(values), lambda indices: iter(values[list(indices)]))

    def single_row(self) -> Array:
        self.require_single()
        return next(self.rows([0]))

    def require_single(self) -> None:
        if self.n_maps != 1:
            raise BadDataError(
                self.path,
                f"it holds {self.n_maps} maps (a 4D file), where one map is expected.",
                'Select a file with one map. For one map of each participant, use "stack". '
                'A modality takes some of each participant\'s maps with "volumes".',
            )


_checked: dict[bytes, tuple[MapFile, Stored, Callable[[Array], Array]]] = {}
"""By `RawHeader.form`, a volume that has passed every check."""


def open_maps(path: Path, *, stacked: bool = False) -> MapFile:
    """Check a file's header. A .npy array is one map, or with `stacked` a map in each row."""
    if (raw := raw_header(path)) and (alike := _like_one_checked(path, raw)):
        return alike
    if path.suffix == ".npy":
        return _array_file(path, stacked)
    if path.suffix == ".gii":
        _require_small_mesh(path)
    image = load_image(path)
    with reading(path):
        if isinstance(image, nib.GiftiImage):
            return _gifti_file(path, image)
        if isinstance(image, nib.Cifti2Image):
            return _cifti_file(path, image)
        file = _volume_file(path, image)
    if raw and isinstance(file.space, VolumeSpace):  # A surface's side depends on its name.
        if len(_checked) >= MAX_FORMS:
            _checked.clear()
        _checked[raw.form] = file, Stored.of(image.dataobj), file.space.row_of
    return file


def _like_one_checked(path: Path, raw: RawHeader) -> MapFile | None:
    if (known := _checked.get(raw.form)) is None:
        return None
    like, usual, as_row = known
    if raw.n_bytes != (usual.end % 2**32 if is_gzip(path) else usual.end):
        return None
    stored = Stored(str(path), usual.shape, usual.dtype, usual.offset, raw.slope, raw.intercept)
    rows = partial(_volume_rows, path, stored, as_row)
    return MapFile(path, like.space, like.n_maps, rows, like.header, can_travel=True)


def side_in_name(path: Path) -> str:
    """L or R where the file's name says so, as BIDS and FreeSurfer do."""
    named = re.search(r"hemi-([LR])(?![A-Za-z])|(?:^|[._-])([lrLR])h[._-]|\.([LR])\.", path.name)
    return named[named.lastindex or 0].upper() if named else ""


def _volume_file(path: Path, image: Any) -> MapFile:
    n_maps = math.prod(map(int, image.shape[3:]))
    space: Space
    as_row: Callable[[Array], Array]
    is_mgh, n_places = isinstance(image, nib.MGHImage), math.prod(map(int, image.shape[:3]))
    # FreeSurfer stores a value for each vertex as a volume of one line, or folded into a few.
    if (is_mgh and tuple(image.shape[1:3]) == (1, 1)) or (
        tuple(image.shape[1:2]) == (1,) and n_places in FSAVERAGE_SIZES
    ):
        space = SurfaceSpace(n_places, side_in_name(path), "mgh" if is_mgh else "gifti")
        as_row = partial(np.ravel, order="F")
    elif np.isfinite(image.affine).all() and np.linalg.matrix_rank(image.affine[:3, :3]) == 3:
        space = volume = VolumeSpace.of_image(image)
        as_row = volume.row_of
    else:
        raise BadDataError(path, "its affine does not place the voxels in space.", COPY_AGAIN)
    rows = partial(_volume_rows, path, Stored.of(image.dataobj), as_row)
    return MapFile(path, space, n_maps, rows, image.header, can_travel=True)


def _volume_rows(
    path: Path, stored: Stored, as_row: Callable[[Array], Array], indices: Sequence[int]
) -> Iterator[Array]:
    return map(as_row, read_volumes(path, stored, indices))


def _gifti_maps(path: Path, image: Any) -> Array:
    geometry = MESH_INTENTS if image.get_arrays_from_intent("pointset") else ()
    arrays = [array.data for array in image.darrays if array.intent not in geometry]
    if not arrays:
        raise BadDataError(
            path,
            "it holds a mesh or nothing, not a value for each vertex.",
            'Select a .func.gii or .shape.gii file. A mesh belongs under "mesh".',
        )
    # CAT12 writes its values as one row.
    columns = [data.T if len(data) == 1 < data.ndim else data for data in arrays]
    return np.concatenate([c.reshape(len(c), -1) for c in columns], axis=1, dtype=np.float32).T


def _require_small_mesh(path: Path) -> None:
    """A GIFTI file is unpacked whole, so one with a mesh is judged by its text beforehand."""
    require_file(path)
    with path.open("rb") as file:
        start = file.read(2**16)
    if re.search(rb"INTENT_(POINTSET|TRIANGLE)", start):
        remedy = "Resample the surfaces to a template, such as CAT12's 32k mesh."
        n_bytes = sum(part.stat().st_size for part in files_of(path) if part.exists())
        claimed = 4 * 3 * sum(map(int, re.findall(rb'Dim0="(\d{1,18})"', start)))
        require_size(path, MAX_MESH_MB, "a surface with its mesh", remedy, max(n_bytes, claimed))


def _gifti_file(path: Path, image: Any) -> MapFile:
    n_maps, n_vertices = _gifti_maps(path, image).shape
    structure = image.meta.get("AnatomicalStructurePrimary")
    stated = [side for side, name in GIFTI_STRUCTURES.items() if name == structure]
    side = stated[0] if stated else side_in_name(path)
    points, faces = map(image.get_arrays_from_intent, ("pointset", "triangle"))
    if points and len(points[0].data) != n_vertices:
        cause = f"it has {n_vertices:,} values, and its mesh {len(points[0].data):,} vertices."
        raise BadDataError(path, cause, COPY_AGAIN)
    space = SurfaceSpace(n_vertices, side)
    rows = partial(_gifti_rows, path)
    return MapFile(path, space, n_maps, rows, has_mesh=bool(points and faces), can_travel=True)


def _gifti_rows(path: Path, indices: Sequence[int]) -> Iterator[Array]:
    """Read again, so that the open files of a large cohort hold no data."""
    return iter(_gifti_maps(path, load_image(path))[list(indices)])


_cifti_spaces: list[CiftiSpace] = []


def _shared_cifti_space(axis: Any) -> CiftiSpace:
    """An axis takes about 20 MB, so equal ones are held once."""
    space = CiftiSpace(axis)
    known = next((other for other in _cifti_spaces if other.matches(space)), None)
    if known is None:
        _cifti_spaces[:] = [space, *_cifti_spaces[:3]]
    return known or space


def _cifti_file(path: Path, image: Any) -> MapFile:
    maps, places = (image.header.get_axis(index) for index in (0, image.ndim - 1))
    is_dense = isinstance(places, nib.cifti2.BrainModelAxis) and image.ndim == 2
    if not is_dense or not isinstance(maps, nib.cifti2.ScalarAxis | nib.cifti2.SeriesAxis):
        raise BadDataError(
            path,
            "this CIFTI file holds no dense scalars or series.",
            "Use a .dscalar.nii file. Linked ICA also takes a .pscalar.nii or .pconn.nii file for "
            'each participant, by "query" or "pattern".',
        )
    if image.shape != (len(maps), len(places)):
        raise ValueError(f"its header describes {len(maps)} × {len(places)} values")
    rows = partial(_cifti_rows, path, image.dataobj)
    return MapFile(path, _shared_cifti_space(places), len(maps), rows, maps, can_travel=True)


def _cifti_rows(path: Path, proxy: Any, indices: Sequence[int]) -> Iterator[Array]:
    with reading(path):
        stored = proxy.get_unscaled()
        for index in indices:
            yield scaled_values(np.array(stored[index]), proxy.slope, proxy.inter)


@parsing_safely
def _mapped(path: Path) -> np.memmap[tuple[int, ...], np.dtype[np.generic]]:
    return np.lib.format.open_memmap(path, mode="r")


def _array_file(path: Path, stacked: bool) -> MapFile:
    require_file(path)
    try:
        array = _mapped(path)
    except (ValueError, OverflowError, EOFError) as error:
        raise BadDataError(
            path,
            f"the array is truncated, damaged or pickled, and pickles are never loaded ({error}).",
            "Save an array of numbers with numpy.save.",
        ) from error
    if array.dtype.kind not in "fiub" or array.size == 0 or (stacked and array.ndim < 2):
        wanted = "a row for each participant" if stacked else "a value for each place"
        raise BadDataError(
            path,
            f"it holds {array.dtype} values in the shape {array.shape}.",
            f"Save real numbers, with {wanted}.",
        )
    n_maps = len(array) if stacked else 1
    size = array.size // n_maps
    if array.flags.c_contiguous:
        rows = partial(_adjacent_rows, path, array.offset, size, array.dtype)
    else:
        rows = partial(_array_rows, path, stacked, max(CHUNK_BYTES * n_maps // array.nbytes, 1))
    is_seekable = array.flags.c_contiguous
    return MapFile(path, ColumnSpace(size), n_maps, rows, can_travel=True, is_seekable=is_seekable)


def _adjacent_rows(
    path: Path, offset: int, size: int, dtype: np.dtype[np.generic], indices: Sequence[int]
) -> Iterator[Array]:
    with reading(path), path.open("rb") as file:
        for index in indices:
            row = np.empty(size, dtype)
            file.seek(offset + int(index) * row.nbytes)
            if file.readinto(row.view(np.uint8).data) < row.nbytes:
                raise EOFError("it has become shorter")
            yield row.astype(np.float32, copy=False)


def _array_rows(path: Path, stacked: bool, step: int, indices: Sequence[int]) -> Iterator[Array]:
    """Mapped anew for every `step` rows, so that the pages read do not stay resident."""
    for start in range(0, len(indices), step):
        maps = _mapped(path) if stacked else _mapped(path)[None]
        for index in indices[start : start + step]:
            yield np.array(maps[index], dtype=np.float32).ravel()
