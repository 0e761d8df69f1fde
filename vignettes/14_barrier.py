# %% [markdown]
# # A lagoon behind a spit: a field that goes round land
#
# **Data:** simulated below.
#
# A river flows into a lagoon, which a narrow spit of sand parts from the sea. Water on the two sides of the spit is a
# few hundred metres apart, but it mixes only round the tip. An ordinary field knows only the straight distance, so it
# borrows from the wrong side. A barrier field (Bakka and others 2019) lets correlation travel by water alone.
#
# We simulate counts of a fish that likes salt, in 150 hauls. Coordinates are in km.

# %%
import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import inlavb

spit = shapely.LineString([(5, -8), (5, 7)]).buffer(0.2)
island = shapely.Point(8, 7.5).buffer(0.8)
land = geopandas.GeoSeries([spit, island])


def at_sea(x, y):
    """The places that are not on land, with the true log of the mean catch. It rises along the way round the tip."""
    places = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(x, y))
    places["truth"] = 1.8 + 0.5 * np.arctan2(x - 5, y - 7)
    return places[~places.intersects(land.union_all())]


generator = np.random.default_rng(1)
hauls = at_sea(*generator.uniform(0, 10, (2, 200))).head(150)
hauls["fish"] = generator.poisson(np.exp(hauls["truth"]))

axes = hauls.plot("fish", legend=True, legend_kwds={"label": "fish in a haul"})
land.plot(ax=axes, color="lightgrey").set(ylim=(0, 10), xlabel="x (km)", ylabel="y (km)")
plt.show()

# %% [markdown]
# ## Two fits
#
# `barrier=` takes the land, as polygons. With real data, a coastline in any CRS is reprojected, and its detail is
# reduced to what the mesh can follow. Let the land run well past the data: the mesh does, and correlation would go
# round an end that is only the edge of your map. That is why the spit starts at y = -8.

# %%
plain = inlavb.fit('fish ~ f(space, model="matern")', hauls, family="poisson")
barrier = inlavb.fit('fish ~ f(space, model="matern", barrier=land)', hauls, family="poisson")
print(barrier.summary())

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plain.plot("space", ax=left, vmin=-1.6, vmax=1.6).set_title("Stationary")
barrier.plot("space", ax=right, vmin=-1.6, vmax=1.6).set_title("With the barrier")
plt.show()

# %% [markdown]
# The stationary field must explain the step at the spit as ordinary variation. So it takes a shorter range, and
# is rougher everywhere. With the barrier, the range is that of open water.

# %%
fits = {"stationary": plain, "barrier": barrier}
print(pd.DataFrame({name: fit.hyper["q0.5"] for name, fit in fits.items()}).round(2))

# %% [markdown]
# ## Across the spit
#
# Predict along a line through the spit. Leave out the land: a place in a barrier draws a warning, and takes the field
# at the nearest shore.

# %%
x = np.linspace(2, 8, 121)
line = at_sea(x, np.full(len(x), 2.0))
figure, panels = plt.subplots(1, 2, figsize=(10, 3.5), sharey=True, layout="constrained")
for axes, (name, fit) in zip(panels, fits.items()):
    predicted = fit.predict(line, "link").reindex(range(len(x)))
    axes.fill_between(x, predicted["q0.025"], predicted["q0.975"], alpha=0.25, label="95% interval")
    axes.plot(x, predicted["mean"], label="posterior mean")
    axes.plot(x, line["truth"].reindex(range(len(x))), "k:", label="truth")
    axes.axvspan(4.8, 5.2, color="lightgrey")
    axes.set(title=name, xlabel="x (km)")
panels[0].set_ylabel("log of the mean catch")
panels[0].legend()
plt.show()

# %% [markdown]
# ## Which is better?
#
# Here the truth is known, so we can measure each map's error beside the spit and away from it. With real data,
# compare how well the fits predict the hauls that they leave out.

# %%
grid = at_sea(*np.mgrid[0.1:10:0.25, 0.1:10:0.25].reshape(2, -1))
zone = np.where(grid.distance(spit) < 0.5, "beside the spit", "elsewhere")
errors = pd.DataFrame({name: fit.predict(grid, "link")["mean"] - grid["truth"] for name, fit in fits.items()})
print(((errors**2).groupby(zone).mean() ** 0.5).round(2))
print(inlavb.compare(fits).round(1))

# %% [markdown]
# `sd` is the field's in open water. Within a range of a shore it is larger, since there is less water to average
# over. [Meshes and fields](../docs/meshes.md#barriers) has the details.
