# %% [markdown]
# # A point pattern: trees on an island
#
# **Data:** simulated here, so that the truth is known.
#
# Every tree of one species has been mapped on an island with a lake. Do they prefer high ground? The data are places
# alone, so the model is for the intensity, the expected number of trees in a square kilometre.

# %%
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import inlavb
from inlavb import families

generator = np.random.default_rng(3)
angles = np.linspace(0, 2 * np.pi, 300, endpoint=False)
radii = 4 + 0.6 * np.sin(3 * angles) + 0.3 * np.cos(7 * angles)
island = shapely.Polygon(5 + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]) - shapely.Point(6.5, 4).buffer(0.9)

x, y = (axis.ravel() for axis in np.meshgrid(np.arange(0.125, 10, 0.25), np.arange(0.125, 10, 0.25)))
terrain = gpd.GeoDataFrame(
    {"elevation": 1.5 + np.sin(1.3 * x) * np.cos(1.1 * y), "side": np.where(x < 5, "west", "east")},
    geometry=gpd.points_from_xy(x, y),
)

# Seeds fall everywhere, and survive by the elevation and by a soil that nobody measured.
seeds = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*generator.uniform(0, 10, (2, 40_000))))
seeds = seeds[seeds.within(island)].sjoin_nearest(terrain)
waves = generator.normal(size=(2, 300)) * 2 / 3 / np.sqrt(generator.exponential(size=300))
soil = 0.7 * np.cos(seeds.get_coordinates() @ waves + generator.uniform(0, 2 * np.pi, 300)).sum(axis=1) / np.sqrt(150)
trees = seeds.loc[generator.random(len(seeds)) < np.exp(0.8 * seeds["elevation"] + soil - 5), ["geometry"]]

# %% [markdown]
# ## A Poisson process
#
# Ground without trees is data too, so the family needs the window that was searched, and covariates that cover it.
# The window is cut into small tiles, here of the size of the terrain's cells. The formula has no response.

# %%
family = families.PointProcess(window=island, covariates=terrain, tile=0.25)
poisson = inlavb.fit("~ elevation", trees, family)

# %% [markdown]
# ## A log-Gaussian Cox process
#
# That fit takes every tree for independent evidence. But trees cluster for reasons that were not measured, and a field
# stands for those.

# %%
fit = inlavb.fit('~ elevation + f(space, model="matern", max_edge=(0.6, 2))', trees, family)
print(fit)

# %% [markdown]
# The truth is a slope of 0.8, and a field with a range of 3 km and an sd of 0.7. The field widens the slope's interval,
# and it predicts the counts better.

# %%
models = {"poisson": poisson, "cox": fit}
print(pd.DataFrame({name: model.fixed.loc["elevation"] for name, model in models.items()}).T.round(2))
print(inlavb.compare(models)[["log_score", "difference", "difference_se"]].round(1))

# %% [markdown]
# ## Maps
#
# The intensity, and the part of its logarithm that elevation leaves unexplained.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
fit.plot("fitted", ax=left)
fit.plot("space", ax=right)
plt.show()

# %% [markdown]
# ## Intensities and counts
#
# New places take their elevation from the family's covariates. To count, sum over the tiles.
# The two sides add up to the number of trees.

# %%
places = gpd.GeoDataFrame(geometry=gpd.points_from_xy([3.5, 5], [3, 7]), index=["south", "north"])
print(fit.predict(places)[["mean", "q0.025", "q0.975"]].round(1))
print(fit.aggregate("side", quantity="mean", total=True)[["mean", "q0.025", "q0.975"]].round())
print(f"{len(trees)} trees")
print(fit.check())
