"""What painters share: their one method, and colour scales."""

from dataclasses import dataclass
from functools import cache
from typing import Protocol, Self

import numpy as np
from markupsafe import Markup
from PIL import Image, ImageDraw, ImageFont

from fusion_app.compute.arrays import Array

WARM = ("#c81e1e", "#ff8c00", "#fff04d")
COOL = ("#1e46dc", "#1e96ff", "#96f5ff")


def _ramp(stops: tuple[str, ...], position: Array) -> Array:
    colours = np.array([list(bytes.fromhex(stop[1:])) for stop in stops])
    anchors = np.linspace(0, 1, len(stops))
    return np.stack([np.interp(position, anchors, channel) for channel in colours.T], axis=-1)


@dataclass(frozen=True)
class ColourScale:
    """Sizes above `threshold` are coloured, brightest at `limit`: warm if positive, else cool."""

    label: str
    threshold: float
    limit: float
    signed: bool = True

    warm = WARM
    cool = COOL

    @classmethod
    def fitting(cls, row: Array, label: str = "Z", threshold: float = 2.0) -> Self:
        """A scale that a few extreme values do not use up."""
        shown = np.abs(row[np.abs(row) > threshold])
        top = float(np.percentile(shown, 99)) if shown.size else 0.0
        return cls(label, threshold, max(top, 2 * threshold) or 1.0, bool((row < 0).any()))

    def overlay(self, pixels: Array, values: Array) -> None:
        """Colour the (..., 3) pixels whose values pass the threshold."""
        for stops, sizes in ((WARM, values), (COOL, -values)):
            shown = sizes > self.threshold
            position = (sizes[shown] - self.threshold) / (self.limit - self.threshold)
            pixels[shown] = _ramp(stops, position)


class Painter(Protocol):
    def paint(self, row: Array, scale: ColourScale, description: str) -> Markup:
        """A figure of one (masked.size,) row, with its legend."""
        ...


@cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(13)


def write_on(image: Image.Image, position: tuple[float, float], text: str, anchor: str) -> None:
    ImageDraw.Draw(image).text(position, text, "#d0d5da", _font(), anchor)


def side_by_side(tiles: list[Image.Image]) -> Image.Image:
    """The tiles in a strip, standing on one line."""
    height = max(tile.height for tile in tiles)
    strip = Image.new("RGB", (sum(tile.width for tile in tiles), height))
    left = 0
    for tile in tiles:
        strip.paste(tile, (left, height - tile.height))
        left += tile.width
    return strip
