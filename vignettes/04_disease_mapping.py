# %% [markdown]
# # Disease mapping
#
# **Data:** `nc_sids`, which ships with the package.
#
# Where in North Carolina was the risk of sudden infant death high in 1974–78, and what goes with it?
#
# ## The data
#
# A county's *expected* count is its births times the state's rate. Observed over expected is the standardised
# mortality ratio (SMR).

# %%
import matplotlib.pyplot as plt

import inlavb
from inlavb import plots

counties = inlavb.datasets.load("nc_sids")
counts = inlavb.expected(counties, cases="SID74", population="BIR74", by="NAME")
counties = counties.join(counts["expected"], on="NAME")
counties["SMR"] = counties["SID74"] / counties["expected"]
print(counties.nlargest(5, "SMR")[["NAME", "SID74", "expected", "SMR"]].round(1))
print((counties["SID74"] == 0).sum(), "counties had no death, and so an SMR of 0")

# %% [markdown]
# With so few expected deaths, the SMR is mostly noise. Could it be all noise? Fit one risk for the whole state, and
# look at its residuals. They would be standard normal, and unrelated between neighbours.

# %%
constant = inlavb.fit("SID74 ~ 1", counties, family="poisson", exposure="expected")
print(f"Sd of the residuals: {constant.residuals().std():.2f}")
print(constant.moran().round(3))

# %% [markdown]
# They are too wide, and Moran's I says that neighbours are alike. So the risk does vary, and each county can borrow
# from its neighbours.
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
# ## Checks

# %%
print(fit.check())
print(fit.moran().round(3))

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
plots.predictive(fit, ax=axes[0])
plots.residuals(fit, ax=axes[1:])
plt.show()
print(counties.assign(residual=fit.residuals()).nlargest(2, "residual")[["NAME", "SMR", "residual"]].round(1))

# %% [markdown]
# No positive correlation is left. Each residual leaves its own county out, so a county's effect cannot hide a poor fit:
# Anson had far more deaths than its neighbours would suggest.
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
# ## What goes with the risk?
#
# The counties at high risk also had many births recorded as non-white. Add that share, and see what is left for the
# map to explain.

# %%
counties["nonwhite"] = counties["NWBIR74"] / counties["BIR74"]
adjusted = fit.update(". ~ . + nonwhite", data=counties)
print(adjusted.hyper.round(2))
print(adjusted.contrast(counties, {"nonwhite": [0.1, 0.5]}, ratio=True).round(2))
ranking = inlavb.compare(constant=constant, bym2=fit, adjusted=adjusted)
print(ranking[["log_score", "difference", "difference_se"]].round(1))

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3), width_ratios=[1, 2], layout="constrained")
plots.effect(adjusted, "nonwhite", ax=left).set_ylabel("Relative risk")
adjusted.plot("NAME", ratios=True, ax=right)
plt.show()

# %% [markdown]
# Counties where half of the births are non-white have about twice the risk of those where a tenth are. With that
# known, the counties' effects are smaller, and less clearly spatial. The slope compares counties, which also differ in
# poverty and in care, so it is no estimate of any infant's risk.
#
# For maps that change over the years, see [space-time counts](11_space_time_counts.py).
#
# ## Exercises
#
# 1. Run `fit.sensitivity()`. Which of `sd` and `phi` leans more on its prior?
# 2. Fit `SID79` with expected counts from `BIR79`. Do the same counties stand out?
# 3. Replace the term by `(1 | NAME)`. Which counties' risks change most, and what does `moran` say?
