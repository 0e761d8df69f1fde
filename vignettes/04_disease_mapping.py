# %% [markdown]
# # Disease mapping
#
# **Data:** `nc_sids`, which ships with the package, and yearly counts simulated on its map from a seed.
#
# The data count sudden infant deaths in North Carolina's 100 counties in 1974–78. A county's *expected* count is its
# births times the state's rate. Observed over expected is the standardised mortality ratio (SMR).

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import inlavb
from inlavb import plots

counties = inlavb.datasets.load("nc_sids")
counties["expected"] = counties["BIR74"] * counties["SID74"].sum() / counties["BIR74"].sum()
counties["SMR"] = counties["SID74"] / counties["expected"]
print(counties.nlargest(5, "SMR")[["NAME", "SID74", "expected", "SMR"]].round(1))
print((counties["SID74"] == 0).sum(), "counties had no death, and so an SMR of 0")

# %% [markdown]
# With so few expected deaths, the SMR is mostly noise. A model lets each county borrow from its neighbours.
#
# ## The BYM2 model
#
#     deaths ~ Poisson(expected × risk)
#     log risk = Intercept + sd × (√phi × spatial + √(1 − phi) × independent)
#
# In the spatial part, each county is normal about the mean of its neighbours. Both parts are scaled to a variance of
# about 1, so `sd` is the size of the whole effect and `phi` is the share of its variance that is spatial.
#
# Counties that touch are neighbours. Rows meet the graph by label, so their order does not matter.

# %%
graph = inlavb.Graph.from_polygons(counties, labels="NAME")
fit = inlavb.fit('SID74 ~ f(NAME, model="bym2", graph=graph)', counties, family="poisson", exposure="expected")
print(fit)

# %% [markdown]
# `phi` leans towards a spatial pattern, but a hundred small counts leave it a wide interval.
#
# ## Risk and exceedance
#
# `fit.fitted` holds the relative risks, indexed like the data. A map of means hides their uncertainty, so we also map
# the probability that each county's risk exceeds 1.5.

# %%
counties["Relative risk"] = fit.fitted["mean"]
counties["P(risk > 1.5)"] = fit.exceedance(1.5)

figure, axes = plt.subplots(3, 1, figsize=(8, 8), layout="constrained")
for column, ax in zip(["SMR", "Relative risk"], axes):
    plots.choropleth(counties, column, ax=ax, centre=1, vmax=5)
plots.choropleth(counties, "P(risk > 1.5)", ax=axes[2])
plt.show()

columns = ["NAME", "SID74", "SMR", "Relative risk", "P(risk > 1.5)"]
print(counties.nlargest(6, "P(risk > 1.5)")[columns].round(2))

# %% [markdown]
# The model pulls extreme ratios towards those of the neighbours. High risk remains in the north-east and along the
# southern border.
#
# League tables are less certain than they look. Ranks depend on all counties at once, so they need joint draws.

# %%
ranks = fit.sample(4000, data=counties).rank(axis=1, ascending=False)
league = ranks.quantile([0.5, 0.025, 0.975]).T.set_index(counties["NAME"])
print(league.nsmallest(5, 0.5).round())

# %% [markdown]
# ## Space and time
#
# The real data have only two periods, so we simulate eight years on the same map. Each county keeps its fitted risk,
# the state improves steadily, and an outbreak builds up around Wake county in the last years.

# %%
generator = np.random.default_rng(4)
centres = counties.to_crs("EPSG:32119").centroid
counties["km"] = centres.distance(centres[counties["NAME"] == "Wake"].iloc[0]) / 1000
years = pd.DataFrame({"year": range(2011, 2019)})
panel = counties[["NAME", "expected", "Relative risk", "km"]].merge(years, how="cross")
outbreak = np.exp(-((panel["km"] / 80) ** 2)) * np.clip(panel["year"] - 2014, 0, None) / 4
risk = panel["Relative risk"] * np.exp(-0.05 * (panel["year"] - 2014) + 1.2 * outbreak)
panel["cases"] = generator.poisson(panel["expected"] * risk)

# %% [markdown]
# Main effects give one map and one trend. The *interaction* lets the map change: `group=year` makes a copy of a
# spatial term for each year, and `group_model="rw1"` makes each county's copies a random walk that sums to zero. This
# is Knorr-Held's type IV. Two terms now use the column `NAME`, so we name them.

# %%
main = 'cases ~ f(NAME, model="bym2", graph=graph, name="county") + f(year, model="rw1")'
change = ' + f(NAME, model="besag", graph=graph, group=year, group_model="rw1", name="change")'
additive = inlavb.fit(main, panel, family="poisson", exposure="expected")
changing = inlavb.fit(main + change, panel, family="poisson", exposure="expected")
print(changing.hyper.round(3))
print(inlavb.compare(additive=additive, changing=changing)[["log_score", "difference", "difference_se"]].round(1))

# %%
changing.plot("change", group=[2012, 2014, 2016, 2018])
plt.show()

# %% [markdown]
# The interaction predicts better, and finds the outbreak where we put it. Each map is a departure from the county's
# own average over the years, so the outbreak's area is blue before it starts and red at the end.
#
# ## Exercises
#
# 1. Add the share of non-white births, `I(NWBIR74 / BIR74)`, to the first model. What happens to `sd` and `phi`? Why
#    does a county-level slope say nothing certain about individual births?
# 2. Fit `SID79` with expected counts from `BIR79`. Do the same counties stand out?
# 3. Try the interaction with `model="iid"`. How much of the outbreak does it find?
