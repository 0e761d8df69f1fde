# %% [markdown]
# # Getting started
#
# **Data:** simulated here from a seed.
#
# A latent Gaussian model has three layers.
#
# 1. Each response comes from a **family**, such as the Poisson, given its linear predictor η.
# 2. η is a sum of coefficients and **latent terms**: group effects, curves and maps. Together they are Gaussian.
# 3. A few **hyperparameters**, such as a term's standard deviation, say how much each term may vary.
#
# inlavb approximates the posterior of all three by numerical integration, so there are no chains to tune. This
# vignette fits one such model to data whose truth we know, and reads every part of the result.
#
# ## The data
#
# Thirty wards count infections for two years. Half of them use a new cleaning routine, which multiplies the rate by
# 0.6. Wards also differ for reasons that nobody recorded, and all share a trend over time.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import inlavb

generator = np.random.default_rng(1)
data = pd.DataFrame({"ward": np.repeat(np.arange(30), 24), "month": np.tile(np.arange(1, 25), 30)})
data["routine"] = data["ward"] % 2
data["bed_days"] = generator.integers(200, 900, len(data))
ward_effect = generator.normal(0, 0.3, 30)
trend = 0.4 * np.sin(data["month"] / 3)
rate = 0.005 * 0.6 ** data["routine"] * np.exp(ward_effect[data["ward"]] + trend)
data["infections"] = generator.poisson(rate * data["bed_days"])
print(data.head())

# %% [markdown]
# ## The fit
#
# The model is
#
#     infections ~ Poisson(bed_days × exp(η))
#     η = Intercept + β routine + ward effect + curve(month)
#
# `(1 | ward)` gives each ward an independent normal effect. `rw2`, a second-order random walk, is a curve whose
# changes of slope are penalised: a Bayesian smoothing spline. `exposure` turns counts into rates.

# %%
fit = inlavb.fit(
    'infections ~ routine + (1 | ward) + f(month, model="rw2")', data, family="poisson", exposure="bed_days"
)
print(fit)

# %% [markdown]
# Each row summarises one marginal posterior. The columns `q0.025` and `q0.975` bound a 95% credible interval.
# `ward.sd` estimates the 0.3 that we simulated. `month.sd` says how far the curve may stray from a straight line.
# We gave no priors, so the summary lists the defaults that it used.
#
# Before you report anything, ask the fit whether it can be trusted.

# %%
print(fit.check())

# %% [markdown]
# ## One quantity
#
# Coefficients are on the log scale. A marginal can be transformed, here into a rate ratio, and then asked for an
# interval or a probability.

# %%
ratio = fit.marginal("routine").transform(np.exp)
print("median and 95% interval:", ratio.quantile([0.5, 0.025, 0.975]).round(2))
print(f"P(the routine cuts the rate by over a fifth) = {ratio.cdf(0.8):.3f}")

# %% [markdown]
# ## The terms
#
# `fit.random` holds a table for each term, indexed by your own labels. `fit.plot` picks a suitable picture. The curve
# sums to zero, since the intercept carries the level, so we centre the truth too.

# %%
print(fit.random["ward"].head().round(2))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
fit.plot("month", ax=left)
left.plot(data["month"][:24], trend[:24] - trend.mean(), "k--", label="truth")
left.legend()
fit.plot("ward", ax=right)
plt.show()

# %% [markdown]
# ## Prediction
#
# Prediction needs no refit. Ward 3 is known, so it gets its own effect. Ward 99 is new, so it gets the spread of all
# wards, and a wider interval. The default scale is the rate. `"observation"` adds the Poisson noise of a real count.

# %%
new = pd.DataFrame({"ward": [3, 99], "routine": 1, "month": 24, "bed_days": 1000}, index=["known", "new"])
print("Rate for 1,000 bed days", (1000 * fit.predict(new)).round(2), sep="\n")
print("Count in 1,000 bed days", fit.predict(new, "observation").round(2), sep="\n")

# %% [markdown]
# A question about several rows at once needs joint draws. How many infections would the routine have prevented in
# the wards that lacked it?

# %%
without = data[data["routine"] == 0]
both = pd.concat([without, without.assign(routine=1)], ignore_index=True)
rates = fit.sample(2000, data=both, scale="response").to_numpy()
prevented = (rates[:, : len(without)] - rates[:, len(without) :]) @ without["bed_days"].to_numpy()
print(
    f"Of {without['infections'].sum()}, median and 95% interval:", np.quantile(prevented, [0.5, 0.025, 0.975]).round()
)

# %% [markdown]
# ## Exercises
#
# 1. Drop `(1 | ward)`. What happens to the interval of `routine`, and why is that wrong?
# 2. Replace `rw2` by `rw1`, and compare the two fits with `inlavb.compare`.
# 3. Predict months 25 to 30. Why does the band widen so fast?
