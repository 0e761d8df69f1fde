# %% [markdown]
# # Counts with too many zeros
#
# **Data:** simulated here, so that the truth is known.
#
# Frogs are counted at 40 ponds, 12 times each. On a cold night they may not call at all, whatever their number. So a
# zero has two causes: few frogs, or silent ones.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import inlavb
from inlavb import families, plots

generator = np.random.default_rng(1)
pond = np.repeat(np.arange(40), 12)
data = pd.DataFrame({"pond": pond, "cover": generator.random(40)[pond], "degrees": generator.normal(12, 4, 480)})
abundance = np.exp(1 + 0.8 * data["cover"] + generator.normal(0, 0.3, 40)[pond])
silent = generator.random(480) < expit(2.5 - 0.3 * data["degrees"])
data["calls"] = generator.poisson(abundance) * ~silent

# %% [markdown]
# ## A first fit, and what it misses
#
# Simulate new data from a Poisson fit, and compare their share of zeros with the data's.

# %%
formula = "calls ~ cover + (1 | pond)"
poisson = inlavb.fit(formula, data, "poisson")
print(f"Zeros seen: {(data['calls'] == 0).mean():.0%}, simulated: {(poisson.simulate(200) == 0).mean(axis=None):.0%}")

# %% [markdown]
# ## A formula for the extra zeros
#
# With the chance `probability`, a row is 0 whatever its Poisson mean. Its formula is for the logit of that chance.

# %%
fit = inlavb.fit(formula, data, families.ZeroInflatedPoisson(probability="~ degrees"))
print(fit)

# %% [markdown]
# The true slopes are 0.8 for `cover` and −0.3 for `probability:degrees`. One probability for all nights does worse, by
# its higher WAIC:

# %%
models = {"poisson": poisson, "one probability": inlavb.fit(formula, data, "zip"), "by night": fit}
print(pd.Series({name: model.criteria.waic for name, model in models.items()}, name="WAIC").round())

# %% [markdown]
# ## Three things to predict
#
# The default is the mean count on a night when frogs call. `parameter=` gives the chance of silence, and `"mean"` the
# count to expect with both taken into account.

# %%
nights = pd.DataFrame({"pond": 0, "cover": 0.5, "degrees": [5, 12, 19]}, index=["cold", "mild", "warm"])
predictions = {
    "if calling": fit.predict(nights),
    "silence": fit.predict(nights, parameter="probability"),
    "expected": fit.predict(nights, "mean"),
}
print(pd.concat(predictions)[["mean", "q0.025", "q0.975"]].round(2))

# %% [markdown]
# ## Checking
#
# Data simulated from the fit should now look like the real ones, zeros included. `check()` judges the computation.

# %%
plots.predictive(fit)
plt.show()
print(fit.check())
