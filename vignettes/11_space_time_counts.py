# %% [markdown]
# # From counts by age and sex to a space-time map
#
# **Data:** `nc_simulated` and the polygons of `nc_sids`, which both ship with the package.
#
# **The counts are simulated.** The map of North Carolina's counties is real, but the deaths and populations are
# invented. They hold a lasting map of risk, a falling trend, and a cluster in the south-east that grows over the years.

# %%
import matplotlib.pyplot as plt

import inlavb
from inlavb import plots

records = inlavb.datasets.load("nc_simulated")
counties = inlavb.datasets.load("nc_sids")[["id", "NAME", "geometry"]]
print(records.head(6))

# %% [markdown]
# ## Expected counts
#
# An old county has more deaths without being a riskier place. Its *expected* count is what it would have at the whole
# state's rate for each age and sex. The rates are common to all years, so the trend stays in the relative risks.

# %%
counts = inlavb.expected(
    records, cases="deaths", population="population", by=["region", "id", "year"], strata=["age", "sex"]
)
data = counties.merge(counts.reset_index(), on="id")
data["SMR"] = data["observed"] / data["expected"]
print(data[["NAME", "year", "observed", "expected", "SMR"]].head(3).round(2))

# %% [markdown]
# ## The model
#
#     observed ~ Poisson(expected × risk)
#     log risk = Intercept + map[county] + trend[year] + change[county, year]
#
# The change is Knorr-Held's interaction of type IV: each county's path over the years is like its neighbours'. It sums
# to zero over the counties and over the years, so the map and the trend need terms of their own.

# %%
main = 'observed ~ f(id, model="besag", name="map") + f(year, model="rw1")'
change = 'f(id, model="besag", group=year, group_model="rw1", name="change")'
fit = inlavb.fit(f"{main} + {change}", data, family="poisson", exposure="expected")
print(fit)

# %% [markdown]
# ## Maps
#
# The fitted values are relative risks. The colours are even in their logs, so a half is as strong as a double.

# %%
fit.plot("fitted")
plt.show()

# %% [markdown]
# A map of means hides their uncertainty. Here is the probability that the risk is above the state's,
# and then the interaction alone, which shows where the risk has moved against the trend.

# %%
fit.plot("fitted", exceedance=1)
plt.show()

fit.plot("change", ratios=True, group=[2013, 2018])
plt.show()

# %% [markdown]
# ## Regional totals
#
# Neighbouring estimates are correlated, so their intervals cannot be added. `aggregate` adds joint draws. With the
# expected counts as weights, the total is a region's deaths, and the mean is its relative risk.

# %%
deaths = fit.aggregate(["region", "year"], weights="expected", total=True)
deaths["observed"] = data.groupby(["region", "year"])["observed"].sum()
print(deaths.xs(2018, level="year")[["observed", "mean", "q0.025", "q0.975"]].round())

risks = fit.aggregate(["region", "year"], weights="expected", exceedance=1)
print(risks.loc["east", ["mean", "q0.025", "q0.975", "P(>1)"]].round(2))
plots.choropleth(risks, geometry=data, centre=1)
plt.show()

# %% [markdown]
# ## Residual checks
#
# A quantile residual compares a count with its prediction from all the other rows, and is standard normal if the model
# is right. Moran's I asks whether neighbouring counties still have similar residuals. A model without the spatial terms
# fails both checks.

# %%
flat = inlavb.fit('observed ~ f(year, model="rw1")', data, family="poisson", exposure="expected")
for name, model in {"trend only": flat, "space and time": fit}.items():
    moran = model.moran(counties, "id")
    spread = model.residuals().std()
    print(f"{name:15} residual sd {spread:.2f}, Moran's I {moran['statistic']:.2f}, p {moran['p']:.3f}")

plots.residuals(fit)
plt.show()
