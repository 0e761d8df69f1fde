# %% [markdown]
# # Tokyo rainfall: Laplace, VBC and MCMC
#
# **Data:** `tokyo`, which is downloaded on first use, or read from the folder in `INLAVB_DATA`.
#
# When is Tokyo's rainy season, and how sure can two years of records make us?
#
# For each calendar day, `y` counts in how many of the years 1983 and 1984 over 1 mm of rain fell in Tokyo. With two
# trials a day the likelihood is far from Gaussian, which makes this a good place to see what each approximation does.
#
# ## The data

# %%
import matplotlib.pyplot as plt
import pandas as pd

import inlavb
from inlavb import plots
from inlavb.methods import MCMC, VBC

tokyo = inlavb.datasets.load("tokyo")
print(tokyo.head())
tokyo["month"] = pd.date_range("1984-01-01", periods=366).month
totals = tokyo.groupby("month")[["y", "n"]].sum()
print((totals["y"] / totals["n"]).round(2).to_frame("share of wet days").T)

# %% [markdown]
# Months are arbitrary bins, and each holds only about 60 days. A smooth curve needs no bins.
#
# ## The model
#
#     y[t] ~ Binomial(n[t], p[t])
#     logit p[t] = Intercept + curve(t)
#
# The curve is a second-order random walk. `cyclic=True` joins 31 December to 1 January.

# %%
formula = 'y ~ f(time, model="rw2", cyclic=True)'
fit = inlavb.fit(formula, tokyo, family="binomial", trials="n")
print(fit)

# %%
ax = plots.curve(fit.fitted, tokyo["time"])
ax.plot(tokyo["time"], tokyo["y"] / tokyo["n"], "k|", alpha=0.4)
ax.set(xlabel="Day of the year", ylabel="Probability of rain")
plt.show()

# %% [markdown]
# The ticks are the data, which can only be 0, ½ or 1. Borrowing from neighbouring days reveals a dry winter and a
# peak in the rainy season of early summer. Two years leave the lesser peaks of spring and autumn in doubt.
#
# Does the model describe the data? It should give the right numbers of days with no, one and two wet years. It also
# takes days to be independent given the season, so one day's residual should say nothing of the next.

# %%
plots.predictive(fit)
plt.show()
print(f"Correlation of successive residuals: {fit.residuals().autocorr():.2f}, against a standard error of 0.05")

# %% [markdown]
# The counts agree, but the residuals are correlated. Wet days come in spells, which the model can only put down to the
# season, so its curve is likely too wiggly and too sure.
#
# ## Three ways to the posterior
#
# Call the intercept and the 366 values of the curve x, and the hyperparameter θ.
#
# - **Laplace** replaces the posterior of x given θ by a Gaussian at its mode, and mixes these over θ. In a skewed
#   posterior the mode is not the mean, so the whole Gaussian sits a little to one side.
# - **VBC**, the variational Bayes correction, keeps that covariance and moves the mean to where the Gaussian is closest
#   to the posterior in Kullback–Leibler divergence. It can move every node freely, or a few that the rest follow.
# - **MCMC** draws from the exact posterior. It is the slowest, and its only error is Monte Carlo error.
#
# The default, `"auto"`, starts from Laplace and adds the corrections that the model turns out to need.

# %%
methods = {"Laplace": "laplace", "VBC, intercept": VBC(correct=["Intercept"]), "VBC": "vbc", "auto": "auto"}
fits = {name: inlavb.fit(formula, tokyo, "binomial", trials="n", method=method) for name, method in methods.items()}
exact = inlavb.fit(formula, tokyo, "binomial", trials="n", method=MCMC(effective=4000), seed=1)
print(exact.check())

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for name, ax in zip(["Intercept", "time.sd"], axes):
    plots.compare({"Laplace": fits["Laplace"], "VBC": fits["VBC"], "MCMC": exact}, name, ax=ax)
plt.show()

# %% [markdown]
# Laplace's intercept is a little too close to zero, and VBC moves it onto the exact one. The hyperparameter needs no
# help: the bumps in MCMC's density are Monte Carlo error.
#
# The same shift runs through the whole predictor. Here is each day's error in the posterior mean, in units of its
# exact posterior sd.

# %%
truth = exact.linear_predictor
errors = pd.DataFrame(
    {name: (one.linear_predictor["mean"] - truth["mean"]) / truth["sd"] for name, one in fits.items()}
).set_index(tokyo["time"])
ax = errors.plot(style=["-", "--", "-.", ":"], color=["#0072B2", "#D55E00", "#009E73", "black"], figsize=(8, 4))
ax.axhline(0, color="grey", linewidth=0.5)
ax.set(xlabel="Day of the year", ylabel="Error of the mean, in posterior sds")
plt.show()
print(errors.abs().agg(["mean", "max"]).round(3))

# %% [markdown]
# Correcting the intercept alone removes most of the shift. The wiggles that VBC and `auto` share are mostly the
# sampler's own noise.
#
# ## One number for the whole marginal
#
# The accuracy score is the percentage of area that two densities share. Against a sampled fit, Monte Carlo error
# alone costs a point or two.

# %%
print(pd.DataFrame({name: inlavb.accuracy(one, exact) for name, one in fits.items()}).round(1))

# %% [markdown]
# You need no sampler to learn how far off a cheap method is. `check` measures it against the exact
# likelihood, and names the worst parameter. Here Laplace is off by about 0.2 sd, and 0.25 counts as a finding.

# %%
print(fits["Laplace"].check())

# %% [markdown]
# ## Exercises
#
# 1. Keep every fourth day, with `period=366` in the term. What becomes of the peaks?
# 2. Multiply `y` and `n` by 20, and check Laplace again. Plot the curve: why did more trials make matters worse?
# 3. Add `f(time, model="ar1", name="spells")` for the wet spells. What happens to the seasonal curve?
# 4. Use `fit.sample(data=tokyo)` to find the posterior of the wettest day of the year.
