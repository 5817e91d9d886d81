"""Lateral and medial views of each hemisphere."""

from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from PIL import Image, ImageDraw

from fusion_app.compute.arrays import Array
from fusion_app.inputs.spaces import CiftiSpace, MaskedSpace
from fusion_app.inputs.spaces.masked import Surface
from fusion_app.reports.page import fragment, picture_of
from fusion_app.reports.painters.base import ColourScale, side_by_side, write_on
from fusion_app.reports.painters.volume import VolumePainter

VIEW_PIXELS, MARGIN_PIXELS, LABEL_PIXELS = 250, 10, 16


class View(NamedTuple):
    """For each pixel, its column of the space (-1 for none) and its light (0 off the mesh)."""

    name: str
    columns: Array
    light: Array


def _view(surface: Surface, from_left: bool) -> View:
    """Rasterised once, so that each map is only a look-up. nilearn takes seconds for each."""
    hemisphere, (coordinates, faces) = surface
    towards = -1.0 if from_left else 1.0
    flat = coordinates[:, 1:] * (towards, -1)
    flat = (flat - flat.min(axis=0)) * VIEW_PIXELS / np.ptp(flat, axis=0).max() + MARGIN_PIXELS
    width, height = np.ceil(flat.max(axis=0)).astype(int) + MARGIN_PIXELS
    canvas = Image.new("I", (int(width), int(height) + LABEL_PIXELS), -1)
    draw = ImageDraw.Draw(canvas)
    far_to_near = np.argsort(towards * coordinates[faces, 0].mean(axis=1))
    outlines = flat[faces[far_to_near]].reshape(-1, 6).tolist()
    for face, outline in zip(far_to_near.tolist(), outlines, strict=True):
        draw.polygon(outline, fill=face)
    face_at = np.asarray(canvas)

    corners = coordinates[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals[:, 0]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
    column_of_vertex = np.full(hemisphere.n_vertices, -1)
    column_of_vertex[hemisphere.vertices] = hemisphere.columns
    aspect = "lateral" if from_left == (hemisphere.side != "R") else "medial"
    return View(
        f"{hemisphere.side or 'unknown side,'} {aspect}",
        np.where(face_at >= 0, column_of_vertex[faces[face_at, 0]], -1),
        np.where(face_at >= 0, 0.45 + 0.55 * facing[face_at], 0.0),
    )


class SurfacePainter:
    def __init__(self, masked: MaskedSpace) -> None:
        self._masked = masked
        self._views = [
            _view(surface, side) for surface in masked.surfaces for side in (True, False)
        ]
        self._subcortex = _subcortex(masked)

    def paint(self, row: Array, scale: ColourScale, description: str) -> Markup:
        whole = self._masked.unmask(row)
        tiles = []
        for view in self._views:
            analysed = (view.columns >= 0) & self._masked.mask[view.columns]
            pixels = np.repeat(np.where(analysed, 200.0, 110.0)[..., None], 3, axis=-1)
            scale.overlay(pixels, np.where(analysed, whole[view.columns], 0))
            tile = Image.fromarray((pixels * view.light[..., None]).astype(np.uint8))
            write_on(tile, (tile.width / 2, tile.height - 5), view.name, "ms")
            tiles.append(tile)
        figure = fragment("brain", picture_of(side_by_side(tiles)), scale, description)
        if self._subcortex:
            painter, columns = self._subcortex
            figure += painter.paint(whole[columns], scale, f"{description}, below the cortex")
        return figure


def _subcortex(masked: MaskedSpace) -> tuple[VolumePainter, Array] | None:
    """The painter of a CIFTI space's voxels, and their columns in the order that it takes."""
    if not isinstance(masked.space, CiftiSpace) or not (voxels := masked.space.voxels(masked.mask)):
        return None
    volume, columns = voxels
    painter = VolumePainter(MaskedSpace(volume, columns >= 0), None, None, show_mask=False)
    return painter, columns[columns >= 0]
