"""Draw the pictures of meshes.md, beside this file: python docs/pictures/fields.py"""

import io
import warnings
from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import shapely
from PIL import Image

import inlavb

LAND = shapely.union(shapely.LineString([(5, -6), (5.3, 3), (4.6, 7)]).buffer(0.3), shapely.Point(8, 7.5).buffer(0.9))


def waves(places, reach, seed):
    """A Matérn field with an sd of 1, as a sum of random cosines."""
    generator = np.random.default_rng(seed)
    frequencies = generator.normal(size=(places.shape[1], 400)) * 2 / reach / np.sqrt(generator.exponential(size=400))
    return np.cos(places @ frequencies + generator.uniform(0, 2 * np.pi, 400)).sum(axis=1) / np.sqrt(200)


def draw(name, options, places, truth, crs=None, size=(4.6, 3.7)):
    noise = np.random.default_rng(0).normal(0, 0.2, len(places))
    columns = {"y": truth + noise, "z": places[:, 0]}
    frame = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(*places.T), crs=crs)
    fit = inlavb.fit(f'y ~ f(space, model="matern", {options})', frame)
    figure, axes = plt.subplots(figsize=size, layout="constrained")
    fit.plot("space", ax=axes)
    figure.savefig(buffer := io.BytesIO(), dpi=90, bbox_inches="tight")
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        Path(__file__).with_name(f"{name}.png"), optimize=True
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*too coarse")
    generator = np.random.default_rng(1)
    square = generator.uniform(0, 10, (700, 2))

    water = square[~shapely.intersects_xy(LAND, *square.T)][:300]
    bearing = np.arctan2(water[:, 0] - 4.6, water[:, 1] - 7)  # About the tip of the spit, and cut along it.
    west = shapely.contains_xy(shapely.Polygon([(5, -6), (5.3, 3), (4.6, 7), (-9, 7), (-9, -6)]), *water.T)
    bearing -= 2 * np.pi * (west & (bearing > 0))
    draw("barrier", "barrier=LAND", water, 0.5 * bearing + 0.3 * waves(water, 4, 1))

    turn = np.radians(30)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / [2, 0.5]
    draw("anisotropy", "anisotropy=True, max_edge=(0.4, 1.5)", square, waves(square @ axes, 3, 2))

    draw("varying", 'sd="~ z", max_edge=(0.4, 1.5)', square, np.exp((square[:, 0] - 5) / 5) * waves(square, 2.5, 3))

    vectors = generator.normal(size=(600, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    degrees = np.degrees(np.c_[np.arctan2(vectors[:, 1], vectors[:, 0]), np.arcsin(vectors[:, 2])])
    draw("sphere", "sphere=True", degrees, waves(vectors, 1, 4), 4326, (6, 3))
