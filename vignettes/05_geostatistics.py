# %% [markdown]
# # Geostatistics: from a mesh to a map
#
# **Data:** `boston`, which ships with the package.
#
# What was a location worth in Boston in 1970? We know the median house value and the mean number of rooms in each
# census tract, and want a map of the value of a six-room house, with its uncertainty.
#
# ## The data
#
# We take the tracts within 10 km of the centre, and treat each as a point. One in five is set aside to test the map.
# The values are capped at 50,000 dollars, which we ignore.

# %%
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np

import inlavb
from inlavb import plots
from inlavb import priors as p

crs = "+proj=utm +zone=19 +datum=NAD27 +units=km"
tracts = inlavb.datasets.load("boston").to_crs(crs)
centre = tracts[tracts["TOWN"] == "Boston Beacon Hill"].union_all().centroid
tracts = tracts[tracts.centroid.distance(centre) < 10].assign(value=lambda rows: np.log(rows["CMEDV"]))
points = tracts.set_geometry(tracts.centroid)
held_out = points.iloc[::5]
sites = points.drop(held_out.index)

plots.choropleth(sites, "CMEDV").set_title("Median value, in $1,000")
plt.show()

# %% [markdown]
# ## A regression first
#
# Large houses cost more. If that were all, neighbouring sites would have unrelated residuals, and Moran's I would be
# near 0.

# %%
plain = inlavb.fit("value ~ RM", sites)
neighbours = inlavb.Graph.nearest(sites, k=5, labels="id")
print(plain.moran(neighbours, "id").round(3))

# %% [markdown]
# It is far above 0, so we add a field.
#
#     log value = Intercept + β × rooms + field(place) + noise
#
# The field is a Gaussian process with a Matérn covariance. Its `sd` is its size, and its `range` is the distance at
# which the correlation falls to about 0.14.
#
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
mesh = inlavb.Mesh.build(sites, boundary=centre.buffer(10.5, 8), max_edge=(0.8, 3), offset=(0, 5), cutoff=0.4)
print(f"{len(mesh.vertices):,} vertices")
mesh.plot(sites)
plt.show()

# %% [markdown]
# ## The fit
#
# `space` is no column, so it means the frame's geometry. Each prior is one statement: the range is below 1 km with
# probability 0.05, and the sd above 1 with probability 0.01.

# %%
fit = inlavb.fit(
    'value ~ RM + f(space, model="matern", mesh=mesh)',
    sites,
    priors={"space.range": p.PCRange(1, 0.05), "space.sd": p.PCSd(1, 0.01)},
)
print(fit)
print(fit.check())

# %% [markdown]
# The field's sd is over twice the noise's, so place explains most of what the rooms leave. The range is 4 or 5 km, so
# the mesh is fine enough. Its interval is wide, since a city only a few ranges across holds few independent looks at
# the field.
#
# ## Checks
#
# The held-out tracts test the predictions and their intervals. `"observation"` includes the noise.

# %%
for name, one in {"Regression": plain, "With the field": fit}.items():
    predicted = one.predict(held_out, "observation")
    error = np.sqrt(np.mean((predicted["mean"] - held_out["value"]) ** 2))
    covered = held_out["value"].between(predicted["q0.025"], predicted["q0.975"])
    print(f"{name}: root mean square error {error:.2f}; 95% intervals hold {covered.mean():.0%} of {len(covered)}")
print(fit.moran(neighbours, "id").round(3))

plots.residuals(fit)
plt.show()

# %% [markdown]
# The field about halves the error, and leaves no positive correlation. The residuals have heavier tails than a
# normal's: a smooth field cannot follow the sharp edge between a rich district and a poor one.
#
# ## The map
#
# `predict` gives a GeoDataFrame for a GeoDataFrame. Unlike kriging with plugged-in estimates, it includes the
# uncertainty of the coefficients and hyperparameters.

# %%
west, south, east, north = centre.buffer(10).bounds
x, y = np.meshgrid(np.arange(west, east, 0.4), np.arange(south, north, 0.4))
cells = gpd.GeoSeries.from_xy(x.ravel(), y.ravel(), crs=crs).clip(tracts).clip(centre.buffer(10))
grid = gpd.GeoDataFrame({"RM": 6}, index=cells.index, geometry=cells)

predicted = fit.predict(grid, exceedance=np.log(20))
squares = predicted.set_geometry(predicted.buffer(0.2, cap_style="square"))
squares["Value in $1,000"] = np.exp(predicted["q0.5"])
squares["P(> $20,000)"] = predicted.filter(like="P(>").squeeze()

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for column, ax in zip(["Value in $1,000", "sd", "P(> $20,000)"], axes):
    plots.choropleth(squares, column, ax=ax, linewidth=0)
    ax.set_axis_off()
plt.show()

# %% [markdown]
# The same house is worth several times as much in one district as in another. The sd, on the log scale, is least where
# the tracts are small and many.
#
# ## On how much of the land is it worth over 20,000 dollars?
#
# Counting the cells whose *mean* is over the threshold gives no interval, and can be biased because the mean is
# smoother than any likely map. Count in each joint draw of the map instead.

# %%
share = (fit.sample(1000, data=grid) > np.log(20)).mean(axis=1)
print(f"From the mean map: {(predicted['mean'] > np.log(20)).mean():.1%}")
print(f"From draws: {share.median():.1%}, from {share.quantile(0.025):.1%} to {share.quantile(0.975):.1%}")

# %% [markdown]
# ## Exercises
#
# 1. Refit with `max_edge=(4, 8)` and `cutoff=2`. What happens to `gaussian.sd`, and what does `check` say?
# 2. Use `model="gp"`, which needs no mesh. How close are its hyperparameters?
# 3. Add `np.log(LSTAT)`, the share of residents of low status. How much of the field is left, and what does the map
#    now mean?
