# %% [markdown]
# # PBC: competing risks, and the chance of each state
#
# **Data:** `pbc` and `pbcseq`, which ship with the package.
#
# Patients with primary biliary cirrhosis leave follow-up by death or by a liver transplant. A transplant is no ordinary
# censoring: a patient who has had one can no longer die waiting for it. The two events compete.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import inlavb
from inlavb import plots

pbc = inlavb.datasets.load("pbc")
pbc["years"] = pbc["time"] / 365.25
print(pbc["status"].map({0: "censored", 1: "transplant", 2: "death"}).value_counts())

# %% [markdown]
# ## A hazard for each cause
#
# Each cause has a formula, in which the other cause counts as censoring. The keys name the responses.

# %%
causes = {
    "transplant": "Surv(years, status == 1) ~ scale(age) + log2(bili)",
    "death": "Surv(years, status == 2) ~ scale(age) + log2(bili)",
}
fit = inlavb.fit(causes, pbc, family="coxph")
print(fit.ratios().round(2))

# %% [markdown]
# Doubling bilirubin raises both hazards. Age raises that of death and lowers that of a transplant.
#
# ## From hazards to chances
#
# A hazard ratio compares the patients who are still at risk. The chance of an event by some time, its cumulative
# incidence, depends on both hazards, since each removes patients from the other's reach.

# %%
patients = pd.DataFrame({"age": [40, 60], "bili": 3.0}, index=["aged 40", "aged 60"])
times = np.linspace(0, 10, 61)
chances = fit.incidence(patients, times)
plots.incidence(chances)
plt.show()
print(chances.xs(10, level="time").round(2))

# %% [markdown]
# One minus the survival curve of a single cause answers another question: what would happen if there were no other
# cause, and this hazard stayed the same. It overstates the chance of a transplant, since many patients die first.

# %%
alone = 1 - fit.survival(patients, [10], response="transplant")["survival"]
print(pd.DataFrame({"incidence": chances.loc["transplant", "mean"], "1 - survival": alone}).dropna().round(2))

# %% [markdown]
# ## A cohort's incidence, and a contrast
#
# `average=True` takes the mean over the rows within each posterior draw. `contrast` does so twice, with a column set to
# each value in every row, and gives the difference. Here that is a bilirubin of 4 mg/dl against 1.

# %%
print(fit.incidence(pbc, [5], average=True).round(3))
print(fit.contrast(pbc, {"bili": [1, 4]}, quantity="incidence", times=[5]).round(3))

# %% [markdown]
# ## Well, jaundiced, or past the end point
#
# `pbcseq` has each visit, so we can follow patients through a middle state. Take those who entered with a bilirubin
# under 3 mg/dl, and call them jaundiced from the first visit at which it is 3 or more. The end point is death or a
# transplant.

# %%
visits = inlavb.datasets.load("pbcseq")
cohort = visits[(visits["day"] == 0) & (visits["bili"] < 3)].set_index("id")
onset = visits[visits["bili"] >= 3].groupby("id")["day"].min().reindex(cohort.index) / 365.25
cohort = cohort.assign(years=cohort["futime"] / 365.25, ended=cohort["status"] > 0, jaundiced=onset.notna())
cohort["well_until"] = onset.fillna(cohort["years"])
print(pd.crosstab(cohort["jaundiced"], cohort["ended"]))

# %% [markdown]
# There are three transitions, each with its own rows. All times count from enrolment, so a patient enters the risk set
# of the last transition late, at the onset of jaundice.

# %%
formulas = {
    "onset": "Surv(well_until, jaundiced) ~ scale(age)",
    "direct": "Surv(well_until, ended & ~jaundiced) ~ scale(age)",
    "after": "Surv(well_until, years, ended) ~ scale(age)",
}
course = inlavb.fit(formulas, [cohort, cohort, cohort[cohort["jaundiced"]]], family="coxph")
transitions = {"onset": ("well", "jaundiced"), "direct": ("well", "end point"), "after": ("jaundiced", "end point")}
shares = course.states(cohort, times, transitions, start="well", average=True)
plots.states(shares)
plt.show()
print(shares.xs(10, level="time").round(2))

# %% [markdown]
# The three chances sum to 1 at every time. Unlike an incidence, the share who are jaundiced can fall, because patients
# leave that state too.
#
# The model is Markov: the hazard after jaundice depends on the time since enrolment, and not on how long the jaundice
# has lasted. It also dates the onset to the visit that found it, which is later than the truth.
#
# ## Exercises
#
# 1. Add `edema` to both causes. Which hazard does it raise, and what does it do to the incidence of the other event?
# 2. Fit the causes with `family="weibull"`, and draw the incidences to 20 years. What does the Cox fit give there?
# 3. Split the end point into death and transplant. How many transitions are there, and which have too few events?
