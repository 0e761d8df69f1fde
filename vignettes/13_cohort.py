# %% [markdown]
# # Lung cancer: a cohort analysis from the first curve to the report
#
# **Data:** `veteran`, which ships with the package.
#
# In a trial by the Veterans Administration, 137 men with inoperable lung cancer had a standard or a test chemotherapy
# (Kalbfleisch and Prentice 1980). Did the test treatment lengthen life, and by how many days? `karno` is the Karnofsky
# score, from 10 for a man near death to 100 for one who is well.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import inlavb
from inlavb import plots

veteran = inlavb.datasets.load("veteran")
veteran["arm"] = veteran["trt"].map({1: "standard", 2: "test"})
veteran["karno10"] = veteran["karno"] / 10
print(veteran.groupby("arm").agg(men=("time", "size"), deaths=("status", "sum"), karno=("karno", "mean")).round(1))

# %% [markdown]
# ## Look first
#
# With the arms as strata and no covariate, nothing is assumed. The curves are then close to Kaplan and Meier's, which
# `observed=True` draws beside them.

# %%
days = np.arange(0, 401, 4)
arms = pd.DataFrame({"arm": ["standard", "test"]}, index=["standard", "test"])
crude = inlavb.fit("Surv(time, status) ~ strata(arm)", veteran, family="coxph")
plots.survival(crude.survival(arms, days), observed=True).set_xlabel("Days")
plt.show()

# %% [markdown]
# ## Hazard ratios
#
# Adjusting for what predicts death makes the comparison of arms sharper. A ratio above 1 means earlier death.

# %%
plain = inlavb.fit("Surv(time, status) ~ arm + karno10 + celltype", veteran, family="coxph")
print(plain.ratios().round(2))

# %% [markdown]
# ## Check the model
#
# One ratio for all of follow-up is an assumption. The test looks for a trend over time in each coefficient.

# %%
print(plain.proportional_hazards().round(3))

# %% [markdown]
# The Karnofsky score fails it clearly, and the cell types are doubtful. We need no ratio for those, so they can be
# strata. The score gets a coefficient that changes over time.

# %%
fit = inlavb.fit("Surv(time, status) ~ arm + varying(karno10) + strata(celltype)", veteran, family="coxph")
print(fit.check())
fit.plot("karno10").set_xlabel("Days")
plt.show()

# %% [markdown]
# A good score protects at first, and says less and less as it grows old. Martingale residuals are deaths less expected
# deaths, so a trend in them would show a covariate that is missing. Age shows none.

# %%
residuals = fit.residuals("martingale")
print(residuals.groupby(pd.qcut(veteran["age"], 4), observed=True).agg(["mean", "sem"]).round(2))

# %% [markdown]
# ## The answer, in days
#
# A standardised curve gives every man the same treatment, and averages their curves. The area under it is the mean
# number of days lived in the first year.

# %%
for arm in arms.index:
    lived = fit.restricted_mean(veteran.assign(arm=arm), 365, average=True)
    print(arm, lived[["mean", "q0.025", "q0.975"]].round(0).iloc[0].tolist())
change = {"arm": ["standard", "test"]}
print(fit.contrast(veteran, change, "restricted_mean", times=[365]).round(1))
print(fit.contrast(veteran, change, "survival", times=[90, 180]).round(3))

# %% [markdown]
# The test treatment shows no gain. The interval allows anything from six weeks lost to three weeks gained.
#
# ## Prognosis
#
# How long do two particular men have, and how well does the model tell such men apart?

# %%
men = pd.DataFrame({"arm": "standard", "celltype": "smallcell", "karno10": [3, 8]}, index=["frail", "fit"])
print(fit.survival_time(men)[["q0.025", "q0.5", "q0.975"]].round(0))
print(plain.scores([30, 90, 180]).round(2))

# %% [markdown]
# These scores are of the first model, on the rows that it was fitted to, so they flatter it a little.
#
# ## Exercises
#
# 1. The crude curves cross. Fit `varying(trt, cuts=[100], model="free")`. How strong is the evidence that the
#    treatment's effect changes, given that you chose the cut after looking?
# 2. Use `fit.survival(men, times, given=30)` to update both prognoses after a month. Why do they draw together?
# 3. Fit the first model to half of the men, and give the other half to `scores(times, data=...)`.
