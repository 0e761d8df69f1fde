# %% [markdown]
# # Writing your own term
#
# **Data:** simulated here from a seed, since a new term should first recover a truth that you know.
#
# A latent term is a Gaussian vector with mean zero, so its precision matrix defines it. If you can write that matrix
# as a function of a few parameters, inlavb does the rest, for any family and method.
#
# ## A cycle of unknown length
#
# Animal populations often rise and fall in irregular cycles. How long is the cycle, and when is the next peak? A
# *damped cycle* has the covariance
#
#     sd² × exp(−d / memory) × cos(2π d / period)
#
# between times that are d apart. `seasonal` needs a known period, whereas here we estimate it. We simulate 80 years of
# counts with a period of 10 years.

# %%
import tempfile

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.sparse

import inlavb
from inlavb import plots
from inlavb import priors as p
from inlavb.latent import LatentModel, Parameter


def covariance(times, sd, period, memory):
    distances = np.abs(np.subtract.outer(times, times))
    return sd**2 * np.exp(-distances / memory) * np.cos(2 * np.pi * distances / period)


generator = np.random.default_rng(10)
years = np.arange(1941, 2021)
cycle = np.linalg.cholesky(covariance(years, sd=0.8, period=10, memory=30)) @ generator.normal(size=len(years))
data = pd.DataFrame({"year": years, "count": generator.poisson(np.exp(3 + cycle))})

data.plot("year", "count", marker=".", figsize=(9, 3), legend=False, ylabel="count")
plt.show()

# %% [markdown]
# ## The class
#
# List the parameters, each with a prior and a starting value. They are positive unless `low` and `high` say otherwise.
# `precision` receives the column's sorted distinct values and each parameter by name. The matrix must be positive
# definite and smooth in the parameters.
#
# Yearly data cannot show a period below 2, and a period's posterior can have several modes, so we bound it and start
# from a plausible value.


# %%
class Cycle(LatentModel):
    parameters = [
        Parameter("sd", p.PCSd(2, 0.01), initial=0.5),
        Parameter("period", p.Uniform(4, 20), initial=9, low=4, high=20),
        Parameter("memory", p.Gamma(2, 0.05), initial=20),
    ]

    def precision(self, labels, sd, period, memory):
        return np.linalg.inv(covariance(labels.to_numpy(), sd, period, memory))


fit = inlavb.fit("count ~ f(year, model=Cycle)", data, family="poisson")
print(fit)
print(fit.check())

# %% [markdown]
# The parameters are now hyperparameters like any other, and `priors=` can override their priors. The period is sharply
# determined. The memory is not, since the series is under three memories long, so it leans on its prior.
#
# ## Checks and forecasts
#
# Residuals and criteria need no more code. Nor do forecasts, for which inlavb calls `precision` with the old and new
# years together. Compare the built-in `ar1`, which knows nothing of cycles.

# %%
ar1 = inlavb.fit('count ~ f(year, model="ar1")', data, family="poisson")
span = pd.DataFrame({"year": np.arange(1981, 2041)})

figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), sharey=True, layout="constrained")
for (name, one), ax in zip({"Cycle": fit, "ar1": ar1}.items(), axes):
    plots.curve(one.predict(span), span["year"], ax=ax)
    ax.plot("year", "count", "k.", data=data[data["year"] > 1980])
    ax.set(title=name, xlabel="Year", ylabel="Expected count")
plt.show()
print(inlavb.compare(cycle=fit, ar1=ar1)[["log_score", "log_marginal_likelihood"]].round(1))
print(f"Sd of the cycle's residuals: {fit.residuals().std():.2f}")

# %% [markdown]
# The cycle carries on and fades, while `ar1` returns straight to the mean. The cycle also has the better scores, and
# its residuals have about the sd of 1 that they should.
#
# ## Sparse terms, and how to test one
#
# Inverting a covariance suits a few hundred nodes. For more, return a sparse matrix whose pattern does not change. A
# first-order autoregression on consecutive times has a tridiagonal precision.


# %%
class Autoregression(LatentModel):
    parameters = [
        Parameter("sd", p.PCSd(3, 0.01), initial=0.5),
        Parameter("rho", p.Uniform(-1, 1), initial=0.5, low=-1, high=1),
    ]

    def precision(self, labels, sd, rho):
        middle = np.r_[1, np.full(len(labels) - 2, 1 + rho**2), 1]
        beside = np.full(len(labels) - 1, -rho)
        return scipy.sparse.diags_array([beside, middle, beside], offsets=[-1, 0, 1]) / (sd**2 * (1 - rho**2))


# %% [markdown]
# A wrong precision matrix gives a wrong answer without any error, so test it against something independent. Its
# inverse should be the covariance sd² × rho^d, and with the same priors the fit should match the built-in term's.

# %%
steps = np.arange(6)
matrix = Autoregression().precision(pd.Index(steps), sd=2, rho=0.7).toarray()
np.testing.assert_allclose(np.linalg.inv(matrix), 2**2 * 0.7 ** np.abs(np.subtract.outer(steps, steps)))

own = inlavb.fit("count ~ f(year, model=Autoregression)", data, family="poisson")
print(inlavb.accuracy(own, ar1).round(1))

# %% [markdown]
# A score of 100 means that two marginals are the same.
#
# If your matrix is fixed apart from its scale, you need no class: use `f(id, model="generic", precision=K)`.
#
# ## Saving
#
# A saved fit holds no code, so give your class back when you load it.

# %%
with tempfile.TemporaryDirectory() as folder:
    fit.save(f"{folder}/cycle.inlavb")
    loaded = inlavb.load(f"{folder}/cycle.inlavb", context={"Cycle": Cycle})
print(loaded.hyper.round(2))

# %% [markdown]
# ## Exercises
#
# 1. Drop 30 years at random and refit `Cycle`. Why is `Autoregression`, as written, wrong for those data?
# 2. Simulate two populations, and fit them with `replicate=`. How much does the interval of `memory` shrink?
# 3. Check the first fit against `method="mcmc"`.
