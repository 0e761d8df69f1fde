# %% [markdown]
# # Geostatistics: from a mesh to a map
#
# **Data:** the outline of `nc_sids`, which ships with the package, and measurements simulated from a seed.
#
# We measure a pollutant at 300 sites and want a map of it, with its uncertainty.
#
#     log concentration = Intercept + β × easting + field(place) + noise
#
# The field is a Gaussian process with a Matérn covariance. Its `sd` is its size, and its `range` is the distance at
# which the correlation falls to about 0.14.
#
# ## The data
#
# We draw the true field exactly, at the sites and on a grid, with a range of 150 km and an sd of 0.8. The noise has an
# sd of 0.3. Nobody sampled the far east of the state.

# %%
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import k1

import inlavb
from inlavb import plots
from inlavb import priors as p

generator = np.random.default_rng(5)
crs = "+proj=utm +zone=17 +datum=NAD27 +units=km"
state = inlavb.datasets.load("nc_sids").to_crs(crs).dissolve().geometry
west, south, east, north = state.total_bounds

x, y = np.meshgrid(np.arange(west, east, 9), np.arange(south, north, 9))
cells = gpd.GeoSeries.from_xy(x.ravel(), y.ravel(), crs=crs).clip(state).sort_index()
scatter = gpd.GeoSeries.from_xy(generator.uniform(west, east - 170, 900), generator.uniform(south, north, 900), crs=crs)
sampled = scatter.clip(state).sort_index().iloc[:300]
places = gpd.GeoDataFrame(geometry=pd.concat([sampled, cells], ignore_index=True))

coordinates = places.get_coordinates()
scaled = np.sqrt(8) / 150 * cdist(coordinates, coordinates) + 1e-9
covariance = 0.8**2 * scaled * k1(scaled) + 1e-8 * np.eye(len(places))
places["easting"] = (coordinates["x"] - coordinates["x"].mean()) / 100
places["truth"] = 2 + 0.2 * places["easting"] + np.linalg.cholesky(covariance) @ generator.normal(size=len(places))

sites, grid = places.iloc[:300].copy(), places.iloc[300:].copy()
sites["level"] = sites["truth"] + generator.normal(0, 0.3, len(sites))

# %% [markdown]
# ## The mesh
#
# A Gaussian process has a dense covariance matrix, whose cost grows with the cube of the number of places. The SPDE
# approach instead represents the field by its values at the vertices of a mesh, linear within each triangle. Those
# values have a sparse precision matrix. Three rules give a good mesh:
#
# - Cover every place where you will predict. Here `boundary` does that.
# - Keep the inner edges below about a fifth of the range.
# - Leave a margin about one range wide, since the variance is inflated near the mesh's edge. It can be coarse.

# %%
mesh = inlavb.Mesh.build(sites, boundary=state, max_edge=(20, 70), offset=(0, 150), cutoff=10)
print(f"{len(mesh.vertices):,} vertices")
mesh.plot(sites)
plt.show()

# %% [markdown]
# ## The fit
#
# `space` is no column, so it means the frame's geometry. Each prior is one statement: the range is below 30 km with
# probability 0.05, and the sd above 3 with probability 0.01.

# %%
fit = inlavb.fit(
    'level ~ easting + f(space, model="matern", mesh=mesh)',
    sites,
    priors={"space.range": p.PCRange(30, 0.05), "space.sd": p.PCSd(3, 0.01)},
)
print(fit)
print(fit.check())

# %% [markdown]
# Compare the hyperparameters with the truth. The noise is well determined, but the range and sd are not: the state is
# only a few ranges across, so it holds few independent looks at the field. For the same reason the slope's interval
# is wide. A smooth field can imitate a trend.
#
# ## The map
#
# `predict` gives a GeoDataFrame for a GeoDataFrame. Unlike kriging with plugged-in estimates, it includes the
# uncertainty of the coefficients and hyperparameters. Suppose that the legal limit is a level of 2.5.

# %%
predicted = fit.predict(grid, exceedance=2.5).assign(truth=grid["truth"])
shared_scale = {"vmin": grid["truth"].min(), "vmax": grid["truth"].max()}
squares = predicted.set_geometry(predicted.buffer(4.5, cap_style="square"))

figure, axes = plt.subplots(2, 2, figsize=(12, 4.4), layout="constrained")
plots.choropleth(squares, "truth", ax=axes[0, 0], linewidth=0, **shared_scale)
plots.choropleth(squares, "mean", ax=axes[0, 1], linewidth=0, **shared_scale)
plots.choropleth(squares, "sd", ax=axes[1, 0], linewidth=0)
plots.choropleth(squares, "P(>2.5)", ax=axes[1, 1], linewidth=0)
plt.show()

# %% [markdown]
# The mean is smoother than the truth, as an average of many possible maps must be. In the unsampled east it falls back
# on the trend, and the sd says so. The intervals should hold the truth in about 95% of cells, though neighbouring
# cells err together, so one map can miss that by several points.

# %%
covered = grid["truth"].between(predicted["q0.025"], predicted["q0.975"])
print(f"95% intervals hold the truth in {covered.mean():.0%} of {len(grid):,} cells")

# %% [markdown]
# ## How much of the state is over the limit?
#
# Counting the cells whose *mean* is over the limit gives no interval, and is biased because the mean is too smooth.
# Count in each joint draw of the map instead.

# %%
share = (fit.sample(1000, data=grid) > 2.5).mean(axis=1)
print(f"From the mean map: {(predicted['mean'] > 2.5).mean():.1%}")
print(f"From draws: {share.median():.1%}, from {share.quantile(0.025):.1%} to {share.quantile(0.975):.1%}")
print(f"Truth: {(grid['truth'] > 2.5).mean():.1%}")

# %% [markdown]
# ## Exercises
#
# 1. Refit with `max_edge=(80, 150)` and `cutoff=40`. What happens to `gaussian.sd`, and what does `check` say?
# 2. Use `model="gp"`, which needs no mesh. How close are its hyperparameters?
# 3. Record only whether each site is over the limit, and fit that with `family="binomial"`. How much is lost?
