# %% [markdown]
# # Boston house prices: SAC, MESS and impacts
#
# **Data:** `boston`, which ships with the package.
#
# Harrison and Rubinfeld asked what clean air is worth, from the median house values of 506 census tracts in 1970. We
# use their covariates, except `B`, a transform of each tract's share of Black residents. The values are capped at
# $50,000, which we ignore.
#
# ## The data

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import inlavb
from inlavb import plots

tracts = inlavb.datasets.load("boston")
print(tracts[["CMEDV", "NOX", "CRIM", "RM", "LSTAT"]].describe().round(2))

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for column, ax in zip(["CMEDV", "NOX"], axes):
    plots.choropleth(tracts, column, ax=ax)
plt.show()

# %% [markdown]
# Values (`CMEDV`) are low where nitrogen oxides (`NOX`) are high, but the centre differs from the suburbs in much else.
#
# ## Why a regression is not enough

# %%
graph = inlavb.datasets.graph_path("boston")
regression = (
    "np.log(CMEDV) ~ CRIM + ZN + INDUS + CHAS + I(NOX**2) + I(RM**2) + AGE"
    " + np.log(DIS) + np.log(RAD) + TAX + PTRATIO + np.log(LSTAT)"
)
plain = inlavb.fit(regression, tracts)

tracts["Residual"] = np.log(tracts["CMEDV"]) - plain.fitted["mean"]
plots.choropleth(tracts, "Residual", centre=0)
plt.show()
print(plain.moran(graph, "id").round(3))

# %% [markdown]
# The residuals come in patches, as Moran's I confirms. So the tracts are not independent, and this fit's intervals
# cannot be trusted.
#
# ## The SAC model
#
# Let Wy be the mean of each tract's neighbours. The SAC model has two kinds of dependence:
#
#     y = ρWy + Xβ + u        prices respond to neighbouring prices
#     u = λWu + ε             omitted causes are shared between neighbours
#
# With λ = 0 it is the spatial lag model, `sar`, and with ρ = 0 the spatial error model, `sem`.

# %%
sac = inlavb.fit(regression + ' + f(id, model="sac", graph=graph)', tracts)
print(sac)

# %% [markdown]
# Both kinds have support. They compete to explain the same patches, so their posterior is correlated.

# %%
draws = sac.sample(2000, columns="hyper")
draws.plot.scatter("id.rho", "id.lambda", s=4, alpha=0.4)
plt.show()
print(f"Correlation: {draws['id.rho'].corr(draws['id.lambda']):.2f}")

# %% [markdown]
# Has the model removed the patches? A lag model's residuals are its errors ε, over their sd.

# %%
print(sac.moran().round(3))
plots.residuals(sac)
plt.show()

# %% [markdown]
# It has. But the tails are heavier than a normal's, so intervals for single tracts deserve less trust than the
# averages below.
#
# ## The matrix exponential
#
# MESS replaces I − ρW by exp(αW), and I − λW by exp(τW). Influence then decays exponentially along chains of
# neighbours, where in SAC it decays geometrically. Any α is valid, and no determinant is needed. Positive dependence
# is a *negative* α, and 1 − exp(α) plays the part of ρ.

# %%
mess = inlavb.fit(regression + ' + f(id, model="mess11", graph=graph)', tracts)
print(mess.hyper.round(3))
print("1 - exp(alpha):", mess.marginal("id.alpha").transform(lambda alpha: 1 - np.exp(alpha)).quantile(0.5).round(3))

# %% [markdown]
# Lag models are compared by their marginal likelihoods. A difference is a log Bayes factor, and depends on the priors:
# the wide default for α and τ counts against MESS, so its place in this table says little.

# %%
others = {name: inlavb.fit(f'{regression} + f(id, model="{name}", graph=graph)', tracts) for name in ["sar", "sem"]}
ranking = inlavb.compare({"plain": plain, "sac": sac, "mess11": mess, **others})
print(ranking[["log_marginal_likelihood", "difference"]].round(1))

# %% [markdown]
# ## Impacts
#
# With a lag, β is not the effect of a covariate. Crime in one tract lowers its prices, which lowers its neighbours',
# which feeds back. The **direct** impact is the mean effect on the tract itself, the **indirect** impact is the sum of
# the effects on all others, and the **total** is both: here β / (1 − ρ).

# %%
impacts = {"SAC": sac.impacts(), "MESS": mess.impacts(), "SAR": others["sar"].impacts()}
figure, axes = plt.subplots(1, 3, figsize=(10, 2.6), sharex=True, sharey=True, layout="constrained")
for (name, table), ax in zip(impacts.items(), axes):
    plots.forest(table.xs("np.log(LSTAT)", level="term"), ax=ax).set(title=name, xlabel="Impact of log LSTAT")
plt.show()
print(impacts["SAC"].xs("CRIM", level="term").round(4))

# %% [markdown]
# `LSTAT` is the share of residents of low status, and its impacts are elasticities. SAC and MESS agree. The pure lag
# model finds a larger spillover, since it must put all of the dependence into ρ.
#
# ## What is clean air worth?
#
# The formula has the square of `NOX`. Here is the percentage gain in values if it fell from 0.6 to 0.5 everywhere.

# %%
columns = ["q0.025", "q0.5", "q0.975"]
slopes = {"Regression": plain.fixed.loc["I(NOX ** 2)"], "SAC": impacts["SAC"].loc["total", "I(NOX ** 2)"]}
for name, slope in slopes.items():
    low, middle, high = sorted(100 * np.expm1((0.5**2 - 0.6**2) * slope[columns]))
    print(f"{name}: {middle:.1f}%, from {low:.1f}% to {high:.1f}%")

# %% [markdown]
# Cleaner air goes with dearer houses in both models. But allowing for the dependence takes a third off the estimate,
# and leaves it much less certain than the regression claimed.
#
# ## Why not mean-field?
#
# Mean-field variational Bayes (MFVB) treats the coefficients and each hyperparameter as independent, and we saw that
# they are not. INFVB keeps the dependence by fitting on a grid of hyperparameters.

# %%
formula = regression + ' + f(id, model="sac", graph=graph)'
fits = {"auto": sac} | {method: inlavb.fit(formula, tracts, method=method) for method in ["infvb", "mfvb"]}
print(pd.DataFrame({name: one.hyper.loc["id.rho"] for name, one in fits.items()}).T.round(3))

# %% [markdown]
# MFVB has the right mean and an interval that is far too narrow, which would carry over to every indirect impact.
#
# ## Exercises
#
# 1. What is clean air worth under `sem`, which has no spillover?
# 2. Add `durbin=["CRIM"]` to the `sar` term. Does the neighbours' crime matter in its own right?
# 3. Leave out `graph=` to use the tracts' contiguity. Which conclusions depend on W?
