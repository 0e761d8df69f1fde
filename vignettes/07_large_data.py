# %% [markdown]
# # Large data: basis functions and SIVI
#
# **Data:** simulated here from a seed, since none that ship are large enough, and so that the map can be set against
# the truth.
#
# Where does a species live, and how much does it depend on moisture? A survey records whether it is present at 50,000
# places. A dense Gaussian process would need a matrix of 2.5 billion entries. But one binary record says little, so
# even this many can reveal only the broad pattern, and a few dozen functions can describe that.
#
#     found ~ Bernoulli(p)
#     logit p = Intercept + β × moisture + Σ δ[k] × φ[k](place)
#
# The functions φ are fixed and their coefficients δ are Gaussian, so the latent field has `rank` nodes however many
# rows there are.
#
# ## The data
#
# The true surface is a sum of random waves, which is not one of the bases that we will fit.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import inlavb
from inlavb import plots

generator = np.random.default_rng(7)
frequencies, phases = generator.normal(0, 6, (2, 40)), generator.uniform(0, 2 * np.pi, 40)


def surface(places):
    return np.sqrt(2 / 40) * np.cos(places[["x", "y"]].to_numpy() @ frequencies + phases).sum(axis=1)


survey = pd.DataFrame(generator.uniform(size=(50_000, 2)), columns=["x", "y"])
survey["moisture"] = generator.normal(size=len(survey))
survey["found"] = generator.binomial(1, expit(-1 + 0.5 * survey["moisture"] + surface(survey)))

cells = plt.hexbin(survey["x"], survey["y"], survey["found"], gridsize=25)
plt.colorbar(cells, label="Share of places with the species")
plt.gca().set(xlabel="x", ylabel="y", aspect="equal")
plt.show()

# %% [markdown]
# ## Choosing the rank
#
# The default functions are the leading eigenvectors of a Matérn correlation matrix, from the smoothest to the
# roughest. Too few blur the map. Too many cost time but do little harm, since the prior shrinks the rough ones.
# `choose_rank` scores each rank on held-out rows.

# %%
ranks = inlavb.choose_rank('found ~ moisture + f(x, y, model="basis")', survey, "binomial", ranks=[10, 30, 60], folds=3)
print(ranks.round(1))

# %% [markdown]
# The score climbs steeply and then levels off. Any rank on the plateau will do.
#
# ## The fit

# %%
formula = 'found ~ moisture + f(x, y, model="basis", rank=60)'
fit = inlavb.fit(formula, survey, family="binomial")
print(fit)

# %% [markdown]
# The slope is close to the true 0.5. The intercept is much less certain than 50,000 rows suggest, because the
# smoothest functions can add up to a constant and take its place. Their sum is well determined, so we map that.

# %%
axis = np.linspace(0.01, 0.99, 60)
grid = pd.DataFrame({"x": np.tile(axis, 60), "y": np.repeat(axis, 60), "moisture": 0.0})
truth = -1 + surface(grid)
coarse = inlavb.fit('found ~ moisture + f(x, y, model="basis", rank=10)', survey, family="binomial")
maps = {"Truth": truth}
for name, one in {"Rank 10": coarse, "Rank 60": fit}.items():
    predicted = one.predict(grid, "link")
    maps[name] = predicted["mean"].to_numpy()
    covered = (predicted["q0.025"] < truth) & (truth < predicted["q0.975"])
    error = np.sqrt(np.mean((maps[name] - truth) ** 2))
    print(f"{name}: root mean square error {error:.2f}; 95% intervals hold the truth at {covered.mean():.0%} of places")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
for (name, values), ax in zip(maps.items(), axes):
    image = ax.pcolormesh(axis, axis, values.reshape(60, 60), vmin=truth.min(), vmax=truth.max())
    ax.set(title=name, xlabel="x", aspect="equal")
axes[0].set_ylabel("y")
figure.colorbar(image, ax=axes, label="Log odds at mean moisture")
plt.show()

# %% [markdown]
# A rank that is too low is not only blurred but overconfident: its intervals know nothing of the missing functions.
#
# Real data come with no truth, but the residuals show the same. Pool them in the squares of a grid, and ask whether
# neighbouring squares are alike. Then read the answer on the scale of probabilities.

# %%
square = (10 * np.floor(10 * survey["x"]) + np.floor(10 * survey["y"])).astype(int)
squares = inlavb.Graph.nearest(survey[["x", "y"]].groupby(square).mean(), k=4)
print(pd.DataFrame({"Rank 10": coarse.moran(squares, square), "Rank 60": fit.moran(squares, square)}).round(3))
print(fit.effect("moisture", [-1, 0, 1], data=survey.head(2000)).round(3))

# %% [markdown]
# Rank 10 leaves a pattern, and rank 60 none. Averaged over places, the chance of finding the species doubles from dry
# ground to wet.
#
# ## SIVI
#
# Semi-implicit variational inference fits one distribution to the field and the hyperparameters together. A small
# neural network turns noise into the means and scales of a Gaussian, and mixing over that noise gives skew and
# dependence. It climbs a lower bound on the marginal likelihood, the ELBO, using a minibatch of rows at each step.

# %%
sivi = inlavb.fit(formula, survey, family="binomial", method="sivi", seed=1)
print({key: sivi.diagnostics[key] for key in ["converged", "divergence"]})
print(inlavb.accuracy(sivi, fit).round(1))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.plot(pd.Series(sivi.diagnostics["elbo"]) - np.median(sivi.diagnostics["elbo"][-100:]), linewidth=0.6)
left.set(xlabel="Step", ylabel="ELBO less its final value")
plots.compare({"auto": fit, "SIVI": sivi}, "space.sd", ax=right)
plt.show()

# %% [markdown]
# SIVI starts from Laplace's approximation, which is already good with so many rows a node, so the ELBO has little to
# gain. The accuracy score is the percentage of area that two marginals share. The default method is usually faster
# and closer to exact. SIVI's use is as a second opinion that rests on no grid of hyperparameters.
#
# ## Exercises
#
# 1. Try `kind="moran"` and `kind="bisquare"` at the same rank. Which has the least error?
# 2. Add `constrain=True` to the term. What happens to the intercept's interval, and what does it now mean?
# 3. Simulate 500,000 rows. Does the best rank change?
