"""Ground to fly over: made up, or taken from a map."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import cKDTree

from .._errors import IdekfError
from .._types import Array
from ..maps import ArraySource, Bounds, ReferenceMap, Window, halve

_WATER = 70.0  # grey levels


class Waves(NamedTuple):
    """They keep their shape as they travel, and so deceive a camera more than real ones do."""

    shore: float
    """The x west of which there is water."""
    velocity: tuple[float, float]
    """m/s east and north."""
    pattern: Window
    """Grey levels about zero. It repeats."""

    def seen(self, east: Array, north: Array, time: float) -> Array:
        """What they add to the ground's grey at these places."""
        rows, columns = self.pattern.values.shape
        column = (east - self.velocity[0] * time) / self.pattern.step % columns
        row = (self.velocity[1] * time - north) / self.pattern.step % rows
        pixels = np.dstack([column, row]).astype(np.float32)
        waves = cv2.remap(self.pattern.values, pixels, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        return waves * (east < self.shore)


@dataclass(frozen=True)
class Ground:
    """Grey levels and heights on one grid."""

    image: Window
    heights: Window
    has_walls: bool = False
    waves: Waves | None = None

    @classmethod
    def procedural(
        cls, seed: int = 0, side: float = 400.0, step: float = 0.25, relief: float = 1.0, buildings: float = 0.0
    ) -> Ground:
        """Fields, roads, houses and woods on hills, centred on the origin. `relief` scales all heights.

        With `buildings`, there are also large blocks of up to that many metres.
        """
        rng, size = np.random.default_rng(seed), 2 * round(side / step / 2)

        def noise(metres: float) -> Array:
            cells = round(side / metres) + 2
            return cv2.resize(
                rng.normal(size=(cells, cells)).astype(np.float32), (size, size), interpolation=cv2.INTER_CUBIC
            )

        corners = rng.uniform(0, size, (round((side / 45) ** 2) + 3, 2))
        plots = (
            cKDTree(corners).query(np.indices((size // 2, size // 2)).reshape(2, -1).T * 2)[1].reshape(size // 2, -1)
        )
        image = cv2.resize(rng.uniform(80, 170, len(corners)).astype(np.float32)[plots], (size, size))
        image += 7 * noise(12) + 6 * noise(4) + 6 * noise(1.5) + 4 * noise(0.7)
        wood = np.clip(2 * (noise(50) + 0.5 * noise(12) - 0.7), 0, 1)
        crowns = noise(3.5)
        image += wood * (55 + 20 * crowns - image)
        raised = wood * (8 + crowns)
        for _ in range(round(side / 70)):
            road = [
                np.round(
                    np.linspace(*rng.uniform(-0.2, 1.2, (2, 2)), 6) * size + rng.normal(0, 8 / step, (6, 2))
                ).astype(np.int32)
            ]
            for layer, value in ((image, 195.0), (raised, 0.0)):
                cv2.polylines(layer, road, False, (value,), round(4 / step))
        for _ in range(round((side / 40) ** 2)):
            box = (tuple(rng.uniform(0, size, 2)), tuple(rng.uniform(6, 16, 2) / step), rng.uniform(0, 90))
            outline = cv2.boxPoints(box).astype(np.int32)
            cv2.fillConvexPoly(image, outline + round(1.2 / step), (40.0,))
            cv2.fillConvexPoly(image, outline, (rng.uniform(90, 230),))
            cv2.fillConvexPoly(raised, outline, (4.0,))
        heights = relief * (2.5 * noise(150) + cv2.GaussianBlur(raised, (0, 0), 2.5 / step))
        for _ in range(round((side / 55) ** 2) if buildings else 0):
            box = (tuple(rng.uniform(0, size, 2)), tuple(rng.uniform(15, 45, 2) / step), rng.uniform(0, 90))
            roof = cv2.fillConvexPoly(np.zeros((size, size), np.uint8), cv2.boxPoints(box).astype(np.int32), (1,)) > 0
            image[roof] = rng.uniform(110, 210) + 12 * crowns[roof]
            heights[roof] = buildings * rng.uniform(0.4, 1)
        image = np.clip(cv2.GaussianBlur(image, (0, 0), 0.7), 8, 245)
        corner = -size * step / 2, size * step / 2
        return cls(Window(image, *corner, step), Window(heights, *corner, step), bool(buildings))

    @classmethod
    def from_map(cls, reference: ReferenceMap, side: float = 400.0) -> Ground:
        """The middle of a map, moved so that it is centred on the origin."""
        whole = reference.bounds
        x, y = whole.centre
        area = Bounds.around(x, y, side / 2).overlap(whole) or whole
        image = reference.image(area, 0.25)
        if np.isnan(image.values).all():
            raise IdekfError("the middle of the orthophoto is empty; give one that is filled there")
        rows, columns = (np.indices(image.values.shape) + 0.5) * image.step
        surface = reference.surface(area, image.step)
        heights = (
            surface.sample(image.west + columns, image.north - rows) if surface else np.full_like(image.values, np.nan)
        )
        heights = np.nan_to_num(
            heights, nan=float(np.nanmedian(heights)) if np.isfinite(heights).any() else reference.ground_height
        )
        image = image._replace(west=image.west - x, north=image.north - y)
        return cls(image, image._replace(values=heights))

    def aged(self, seed: int) -> Ground:
        """The same place in another year: other fine texture, other shades, and a fifth of it rebuilt."""
        values, rng = self.image.values, np.random.default_rng(seed)
        other = cv2.resize(
            Ground.procedural(seed + 1000, len(values) * self.image.step, self.image.step).image.values,
            values.shape[::-1],
        )
        rebuilt, shade = (
            cv2.resize(rng.normal(size=(20, 20)).astype(np.float32), values.shape[::-1], interpolation=cv2.INTER_CUBIC)
            for _ in range(2)
        )
        detail = other - cv2.GaussianBlur(other, (0, 0), 3 / self.image.step)
        changed = np.where(rebuilt > 0.75, other, values + 0.8 * detail) * (1 + 0.15 * shade)
        return replace(self, image=self.image._replace(values=np.clip(changed, 8, 245)))

    def flooded(self, shore: float, velocity: tuple[float, float]) -> Ground:
        """With a lake west of this x, which is blank on the map. Its waves travel at this velocity, in m/s."""
        image, heights = self.image, self.heights
        inland = image.west + (np.arange(image.values.shape[1], dtype=np.float32) + 0.5) * image.step - shore
        level = float(heights.values.mean())
        noise = np.random.default_rng(0).normal(0, 30, (512, 512)).astype(np.float32)
        return replace(
            self,
            image=image._replace(values=np.where(inland < 0, np.float32(_WATER), image.values)),
            heights=heights._replace(values=level + (heights.values - level) * np.clip(inland / 15, 0, 1)),
            waves=Waves(shore, velocity, Window(cv2.GaussianBlur(noise, (0, 0), 1.2), 0.0, 0.0, 0.5)),
        )

    def coarse_map(self, cell: float, bias: float) -> ReferenceMap:
        """With an elevation model as the global ones are: in cells of so many metres, and too high by `bias`."""
        image, heights = self.layers()
        count = max(round(len(heights.values) * heights.step / cell), 1)
        coarse = cv2.resize(heights.values, (count, count), interpolation=cv2.INTER_AREA) + np.float32(bias)
        surface = heights._replace(values=coarse, step=len(heights.values) * heights.step / count)
        return ReferenceMap(ArraySource(*image), ArraySource(*surface))

    def layers(self) -> tuple[Window, Window]:
        """The orthophoto and surface that a user would have: at half and a quarter of the ground's resolution."""
        image, heights = self.image, self.heights
        return (
            image._replace(values=halve(image.values), step=2 * image.step),
            heights._replace(values=halve(halve(heights.values)), step=4 * heights.step),
        )

    def as_map(self, surface: bool = True) -> ReferenceMap:
        image, heights = (ArraySource(*layer) for layer in self.layers())
        return ReferenceMap(image, heights if surface else None)
