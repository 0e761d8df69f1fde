# %% [markdown]
# # Getting started
#
# **Data:** `nc_sids`, which ships with the package.
#
# North Carolina counted sudden infant deaths in each of its 100 counties, in 1974–78 and again in 1979–84. Did the
# risk change between the periods, and how much does it differ between counties? We build a model for that in three
# steps, check it, and read every part of the result.
#
# ## The data
#
# A model wants one row for each observation, here a county in a period. `nonwhite` is the share of births that were
# recorded as non-white.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import inlavb
from inlavb import plots

counties = inlavb.datasets.load("nc_sids")
periods = [
    pd.DataFrame(
        {
            "county": counties["NAME"],
            "later": later,
            "deaths": counties[f"SID{year}"],
            "births": counties[f"BIR{year}"],
            "nonwhite": counties[f"NWBIR{year}"] / counties[f"BIR{year}"],
        }
    )
    for later, year in enumerate([74, 79])
]
data = pd.concat(periods, ignore_index=True)
print(data.head().round(2))

plt.scatter(data["nonwhite"], 1000 * data["deaths"] / data["births"], s=data["births"] / 150, alpha=0.5)
plt.gca().set(xlabel="Share of non-white births", ylabel="Deaths in 1,000 births")
plt.show()

# %% [markdown]
# A point's area shows its births. The rate seems to rise along the axis, but the smallest counties are mostly noise:
# one death more or less moves them a long way.
#
# ## Step 1: a Poisson regression
#
#     deaths ~ Poisson(births × exp(η))
#     η = Intercept + β1 later + β2 nonwhite
#
# The **family** is the distribution of each response given its linear predictor η. `exposure` turns counts into rates.
# inlavb finds the posterior by numerical integration, so there are no chains to tune.

# %%
plain = inlavb.fit("deaths ~ later + nonwhite", data, family="poisson", exposure="births")
print(plain.fixed.round(2))
print(f"Sd of the residuals: {plain.residuals().std():.2f}")

# %% [markdown]
# Each row summarises one marginal posterior, and `q0.025` and `q0.975` bound a 95% credible interval. But if the model
# were right, its residuals would have an sd of 1. Counties differ more than it allows, so these intervals are too
# narrow.
#
# ## Step 2: an effect for each county
#
# `(1 | county)` adds a **latent term** to η: a normal effect for each county, shared by its two periods. The effects'
# sd is a **hyperparameter**, which is estimated too. `update` refits with an edited formula.

# %%
fit = plain.update(". ~ . + (1 | county)")
print(fit)

# %% [markdown]
# The interval of `nonwhite` has widened, since it compares counties. That of `later` has not, since it compares each
# county with itself. We gave no priors, so the summary lists the defaults that it used.
#
# ## Step 3: is a straight line enough?
#
# A latent term can also be a curve. `rw2`, a second-order random walk, penalises changes of slope: it is a Bayesian
# smoothing spline. `compare` scores each model by how well it predicts each row from all the others.

# %%
curved = fit.update('. ~ . - nonwhite + f(nonwhite, model="rw2", bins=15)')
ranking = inlavb.compare(plain=plain, counties=fit, curved=curved)
print(ranking[["log_score", "difference", "difference_se"]].round(1))

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
for (name, one), ax in zip({"A line": fit, "A curve": curved}.items(), axes):
    plots.effect(one, "nonwhite", np.linspace(0.02, 0.75, 12), ax=ax).set(title=name, ylabel="Deaths for each birth")
plt.show()

# %% [markdown]
# Higher scores are better. The counties' effects gain 13, though with a large standard error. The curve gains nothing
# more, so we keep the line, which is straight in the log of the rate.
#
# ## Checks
#
# Before you report anything, ask three questions. Is the computation accurate? Did the priors decide the answer? Does
# the model describe the data?

# %%
print(fit.check())
print(fit.sensitivity().round(2))

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
plots.predictive(fit, ax=axes[0])
plots.residuals(fit, ax=axes[1:])
plt.show()
print(data.assign(residual=fit.residuals()).nlargest(2, "residual").round(2))

# %% [markdown]
# Priors twice or half as wide would move no mean by more than a small part of its posterior sd. Simulated counts look
# like the real ones, and the residuals are close to a standard normal. Anson county's first period stands out.
#
# ## What it means
#
# Coefficients are on the log scale. A marginal can be transformed, here into a rate ratio, and then asked for an
# interval or a probability. `contrast` answers in the data's own units.

# %%
ratio = fit.marginal("later").transform(np.exp)
print("Later against earlier, median and 95% interval:", ratio.quantile([0.5, 0.025, 0.975]).round(2))
print(f"P(the rate fell by over a tenth) = {ratio.cdf(0.9):.2f}")
print((1000 * fit.contrast(data, {"nonwhite": [0.1, 0.5]})).round(2))
print(fit.random["county"].nlargest(3, "mean").round(2))

# %% [markdown]
# There is no sign that the risk changed. Counties where half of the births are non-white have about one more death in
# 1,000 births than those where a tenth are. That describes counties: it says neither which infants died, nor why.
# `fit.random` has a table for each term, and here shows the counties whose rates the covariates explain least.
#
# ## Prediction
#
# Prediction needs no refit. Wake county is known, so it gets its own effect. A new county gets the spread of all
# counties, and a wider interval. The default scale is the rate. `"observation"` adds the Poisson noise of a real count.

# %%
new = pd.DataFrame({"county": ["Wake", "New"], "later": 1, "nonwhite": 0.3, "births": 5000}, index=["known", "new"])
print("Expected deaths in 5,000 births", (5000 * fit.predict(new)).round(1), sep="\n")
print("Observed deaths in 5,000 births", fit.predict(new, "observation").round(1), sep="\n")

# %% [markdown]
# ## Exercises
#
# 1. Add `later:nonwhite`. Was the slope the same in both periods?
# 2. Replace the counties' effects by `family="nbinomial"`. What does each model assume of a county's two periods?
# 3. Use `fit.aggregate("later", weights="births")` to find the state's rate in each period.
