# %% [markdown]
# # Choosing priors and checking a fit
#
# **Data:** `kidney` and `nc_sids`, which ship with the package, and a small table typed here.
#
# Three things can be wrong with a Bayesian analysis: the prior, the computation and the model. This vignette checks
# each in turn.
#
# ## A prior is a statement
#
# The kidney data have two times to infection for each of 38 patients. A *frailty* lets patients differ in their
# hazard. Two observations each say little about its sd, so the prior matters.
#
# A penalised-complexity (PC) prior shrinks towards the simpler model, here sd = 0, and is set by one statement:
# `PCSd(u, a)` means P(sd > u) = a. To choose u, translate it into something that you have an opinion about.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import inlavb
from inlavb import plots
from inlavb import priors as p

for sd in [0.25, 0.5, 1, 3]:
    print(f"sd = {sd}: the middle 95% of patients span a hazard ratio of {np.exp(2 * 1.96 * sd):,.1f}")

# %% [markdown]
# So an sd of 1 is large, and the default, P(sd > 3) = 0.01, rules out only the absurd.
#
# ## Sensitivity
#
# Fit under several priors and see what moves. A prior is on the quantity that its key names, so the last one is on
# 1 / sd². It is R-INLA's default, and is often called vague.

# %%
kidney = inlavb.datasets.load("kidney").assign(female=lambda rows: rows["sex"] - 1)
choices = {
    "default": {},
    "PCSd(1, 0.01)": {"id.sd": p.PCSd(1, 0.01)},
    "HalfCauchy(1)": {"id.sd": p.HalfCauchy(1)},
    "Gamma(1, 5e-5)": {"id.precision": p.Gamma(1, 5e-5)},
}
formula = "Surv(time, status) ~ age + female + (1 | id)"
fits = {name: inlavb.fit(formula, kidney, "weibull", priors=priors) for name, priors in choices.items()}
for quantity in ["id.sd", "female"]:
    table = {name: one.marginal(quantity).quantile([0.025, 0.5, 0.975]) for name, one in fits.items()}
    print(pd.DataFrame(table, index=["q0.025", "q0.5", "q0.975"]).T.rename_axis(columns=quantity).round(2), "\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
fits["default"].plot("id.sd", ax=left)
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
print(fits["default"].check())
exact = inlavb.fit(formula, kidney, "weibull", method=inlavb.methods.MCMC(effective=2000), seed=1)
print(inlavb.accuracy(fits["default"], exact).round(1))

# %% [markdown]
# ## When the data give only one end
#
# No treated patient in this trial died. The data then bound the odds ratio from above, but not from below, and the fit
# warns of it.

# %%
trial = pd.DataFrame({"treated": [0, 1], "deaths": [6, 0], "patients": [20, 20]})
with warnings.catch_warnings(action="ignore", category=inlavb.InlavbWarning):
    vague = inlavb.fit("deaths ~ treated", trial, "binomial", trials="patients")
    informed = inlavb.fit(
        "deaths ~ treated", trial, "binomial", trials="patients", priors={"treated": p.Normal(0, 1.5)}
    )
print(vague.check())
print(pd.DataFrame({"default": vague.fixed.loc["treated"], "Normal(0, 1.5)": informed.fixed.loc["treated"]}).T.round(2))

# %% [markdown]
# We silenced the warning only because `check` repeats it. Under the default, the lower end is an absurd odds ratio that
# comes from the prior alone. `Normal(0, 1.5)` says that treatments rarely change the odds more than twentyfold.
#
# ## Checking the model
#
# An exact posterior of a wrong model is still wrong. A row's PIT value is the probability of a response no greater
# than its own, predicted from all other rows. Under a good model the histogram is flat. A U shape means that the
# predictions are too narrow, and a hump that they are too wide.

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
# 3. Leave out whole patients with `fits["default"].cross_validate("id")`. Why is that a harder test than CPO?
