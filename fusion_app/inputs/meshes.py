"""Meshes for surface data: nilearn's fsaverage5, or those that the spec names."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from fusion_app.errors import BadDataError, UsageError
from fusion_app.files import require_file
from fusion_app.inputs.images import reading
from fusion_app.inputs.map_files import side_in_name
from fusion_app.inputs.spaces import ColumnSpace, Space
from fusion_app.inputs.spaces.base import Hemisphere
from fusion_app.inputs.spaces.masked import Mesh, Surface

FSAVERAGE5 = "fsaverage5"
FSAVERAGE5_VERTICES = 10_242


def read_mesh(path: Path) -> Mesh:
    from nilearn.surface import load_surf_mesh

    require_file(path)
    with reading(path):
        mesh = load_surf_mesh(path)
    return Mesh(np.asarray(mesh.coordinates, dtype=float), np.asarray(mesh.faces, dtype=int))


@cache
def fsaverage5(side: str) -> Mesh:
    from nilearn.datasets import fetch_surf_fsaverage

    bundled = fetch_surf_fsaverage(FSAVERAGE5)
    return read_mesh(Path(bundled["infl_right" if side == "R" else "infl_left"]))


def default_surfaces(space: Space, template: str | None) -> list[Surface]:
    """fsaverage5 where the data have its number of vertices and name no other template."""
    hemispheres = space.hemispheres()
    fits = all(hemisphere.n_vertices == FSAVERAGE5_VERTICES for hemisphere in hemispheres)
    if not fits or not (template or FSAVERAGE5).startswith("fsaverage"):
        return []
    return [Surface(hemisphere, fsaverage5(hemisphere.side)) for hemisphere in hemispheres]


def named_surfaces(space: Space, files: Sequence[Path] | None, key: str) -> list[Surface]:
    """The space on these meshes, left before right, or on fsaverage5 where `files` is None."""
    hemispheres = space.hemispheres()
    if not hemispheres and not isinstance(space, ColumnSpace):
        raise UsageError(key, f"the maps are {space.describe()}, not surfaces.", "Remove it.")
    if files is None:
        both = "LR" if space.size == 2 * FSAVERAGE5_VERTICES else [""]
        sides = [hemisphere.side for hemisphere in hemispheres] or list(both)
        meshes = [fsaverage5(side) for side in sides]
    else:
        sides = list("LR") if len(files) == 2 else [side_in_name(files[0])]
        meshes = [read_mesh(file) for file in files]
        if len(hemispheres) == 1 and hemispheres[0].side in sides:
            meshes = [meshes[sides.index(hemispheres[0].side)]]
    counts = [len(mesh.coordinates) for mesh in meshes]
    if not hemispheres and sum(counts) == space.size:
        starts = np.cumsum([0, *counts])
        hemispheres = [
            Hemisphere(side, count, start + np.arange(count), np.arange(count))
            for side, count, start in zip(sides, counts, starts, strict=False)
        ]
    if counts != [hemisphere.n_vertices for hemisphere in hemispheres]:
        raise BadDataError(
            key,
            f"the mesh has {' + '.join(map(str, counts))} vertices, "
            f"and the maps have {space.describe()}.",
            "Name the mesh that the maps lie on, one file for each hemisphere.",
        )
    return [Surface(*pair) for pair in zip(hemispheres, meshes, strict=True)]
