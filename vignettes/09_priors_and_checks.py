# %% [markdown]
# # Choosing priors and checking a fit
#
# **Data:** `kidney` and `nc_sids`, which ship with the package, and a small table typed here.
#
# Do women on dialysis get fewer catheter infections than men, and would another analyst get the same answer? Three
# things can be wrong with a Bayesian analysis: the prior, the computation and the model. We check each in turn.
#
# ## The data
#
# There are two times to infection, in days, for each of 38 patients.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import inlavb
from inlavb import plots
from inlavb import priors as p

kidney = inlavb.datasets.load("kidney").assign(female=lambda rows: rows["sex"] - 1)
print(kidney[["id", "time", "status", "age", "female"]].head(4))
print(kidney.groupby("female").agg(infections=("status", "sum"), days=("time", "sum")))

# %% [markdown]
# ## A prior is a statement
#
# A *frailty* lets patients differ in their hazard. Two observations each say little about its sd, so the prior matters.
#
# A penalised-complexity (PC) prior shrinks towards the simpler model, here sd = 0, and is set by one statement:
# `PCSd(u, a)` means P(sd > u) = a. To choose u, translate it into something that you have an opinion about.

# %%
for sd in [0.25, 0.5, 1, 3]:
    print(f"sd = {sd}: the middle 95% of patients span a hazard ratio of {np.exp(2 * 1.96 * sd):,.1f}")

# %% [markdown]
# So an sd of 1 is large, and the default, P(sd > 3) = 0.01, rules out only the absurd.
#
# ## Sensitivity
#
# `sensitivity` says how far each mean would move, in posterior sds, if all the priors were twice or half as wide.

# %%
formula = "Surv(time, status) ~ age + female + (1 | id)"
fit = inlavb.fit(formula, kidney, "weibull")
print(fit.sensitivity().round(2))

# %% [markdown]
# Below about 0.1 the data decide. The frailty's sd moves most, so we try priors of other shapes for it. A prior is on
# the quantity that its key names, so the last one is on 1 / sd². It is R-INLA's default, and is often called vague.

# %%
choices = {
    "PCSd(1, 0.01)": {"id.sd": p.PCSd(1, 0.01)},
    "HalfCauchy(1)": {"id.sd": p.HalfCauchy(1)},
    "Gamma(1, 5e-5)": {"id.precision": p.Gamma(1, 5e-5)},
}
fits = {"default": fit} | {name: fit.update(priors=priors) for name, priors in choices.items()}
for quantity in ["id.sd", "female"]:
    table = {name: one.marginal(quantity).quantile([0.025, 0.5, 0.975]) for name, one in fits.items()}
    print(pd.DataFrame(table, index=["q0.025", "q0.5", "q0.975"]).T.rename_axis(columns=quantity).round(2), "\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
fit.plot("id.sd", ax=left)
plots.compare(fits, "female", ax=right)
plt.show()

# %% [markdown]
# The Gamma prior is anything but vague: it puts 98% of its mass on an sd below 0.05, and so switches the frailty
# off. Women have the lower hazard under every prior, which makes that a finding. The frailty's size depends on the
# prior, and a report should say so.
#
# ## Checking the computation
#
# `check` looks for failed convergence, an inaccurate approximation, a mesh that is too coarse, and quantities that the
# data cannot determine. For a result that matters, also compare with the exact sampler. A score of 100 means identical
# marginals, and Monte Carlo error costs a few points.

# %%
print(fit.check())
exact = inlavb.fit(formula, kidney, "weibull", method=inlavb.methods.MCMC(effective=2000), seed=1)
print(inlavb.accuracy(fit, exact).round(1))

# %% [markdown]
# ## When the data give only one end
#
# No treated patient in this trial died. The data then bound the odds ratio from above, but not from below, and the fit
# warns of it.

# %%
trial = pd.DataFrame({"treated": [0, 1], "deaths": [6, 0], "patients": [20, 20]})
with warnings.catch_warnings(action="ignore", category=inlavb.InlavbWarning):
    vague = inlavb.fit("deaths ~ treated", trial, "binomial", trials="patients")
    informed = vague.update(priors={"treated": p.Normal(0, 1.5)}, method=inlavb.methods.MCMC(effective=2000))
print(vague.check())
print(pd.DataFrame({"default": vague.fixed.loc["treated"], "Normal(0, 1.5)": informed.fixed.loc["treated"]}).T.round(2))

# %% [markdown]
# We silenced the warning only because `check` repeats it. Under the default, the lower end is an absurd odds ratio that
# comes from the prior alone. `Normal(0, 1.5)` says that treatments rarely change the odds more than twentyfold.
#
# ## Checking the model
#
# An exact posterior of a wrong model is still wrong. Data simulated from the fit should look like the real data, and
# its residuals should be standard normal.

# %%
figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
plots.predictive(fit, ax=axes[0])
plots.residuals(fit, ax=axes[1:])
plt.show()

# %% [markdown]
# Both hold. The slope in the last panel is to be expected, since a patient's own long times lower their frailty and so
# their predictor. To see a model fail, take the infant deaths in North Carolina's counties.
#
# A row's PIT value is the probability of a response no greater than its own, predicted from all other rows. Under a
# good model the histogram is flat. A U shape means that the predictions are too narrow, and a hump that they are too
# wide.

# %%
counties = inlavb.datasets.load("nc_sids")
models = {
    "Poisson": inlavb.fit("SID74 ~ 1", counties, "poisson", exposure="BIR74"),
    "Negative binomial": inlavb.fit("SID74 ~ 1", counties, "nbinomial", exposure="BIR74"),
    "Poisson with BYM2": inlavb.fit('SID74 ~ f(id, model="bym2")', counties, "poisson", exposure="BIR74"),
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
for (name, one), ax in zip(models.items(), axes):
    plots.pit(one, ax=ax).set_title(name)
plt.show()
print(inlavb.compare(models)[["log_score", "difference", "difference_se"]].round(1))

# %% [markdown]
# The plain Poisson has too many counties in its tails. Both other models allow for more variation, and the spatial one
# also says where, so it has the best log score: the sum of each row's log predictive probability given the others.
# Those probabilities, the CPO, point to the rows that a model finds most surprising.

# %%
criteria = models["Poisson with BYM2"].criteria
surprises = counties[["NAME", "SID74", "BIR74"]].assign(cpo=criteria.cpo, pit=criteria.pit)
print(surprises.nsmallest(3, "cpo").round(5))

# %% [markdown]
# ## Exercises
#
# 1. Refit the kidney model with age in months. Which results change under the default priors?
# 2. Drop Anson county's response, by setting it to NaN. How do `id.sd` and `id.phi` move?
# 3. Leave out whole patients with `fit.cross_validate("id")`. Why is that a harder test than CPO?
