# %% [markdown]
# # PBC: several markers, and a joint model with survival
#
# **Data:** `pbcseq`, which ships with the package.
#
# A Mayo Clinic trial followed 312 patients with primary biliary cirrhosis, a slow disease of the liver. What do a
# patient's visits so far say about their future? We use two markers: bilirubin, which rises as the liver fails, and
# whether the liver is enlarged (`hepato`).
#
# ## The data

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import inlavb
from inlavb import plots

visits = inlavb.datasets.load("pbcseq")
visits = visits.assign(t=visits["day"] / 365.25, logbili=np.log(visits["bili"]))
print(visits[["id", "t", "logbili", "hepato"]].head(6).round(2))

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharex=True, sharey=True, layout="constrained")
for (died, rows), ax in zip(visits[visits["id"] <= 120].groupby(visits["status"] == 2), axes):
    for _, own in rows.groupby("id"):
        ax.plot(own["t"], own["logbili"], color="grey", linewidth=0.6)
    ax.set(title="Died" if died else "Censored or transplanted", xlabel="Years", ylabel="Log bilirubin")
plt.show()

# %% [markdown]
# Each line is one of the first 120 patients. They differ in level and in slope, and those who died were higher and
# rising.
#
# ## Two markers together
#
# Each patient has a level and a slope of log bilirubin, and a level for the log odds of an enlarged liver.
#
#     logbili ~ Normal(β0 + b0 + (β1 + b1) t, sd²)
#     hepato  ~ Bernoulli(p),  logit p = γ0 + c0 + γ1 t
#     (b0, b1, c0) ~ Normal(0, Σ)
#
# The tag `p` in both formulas puts all three effects in one covariance matrix Σ. A visit may lack either marker.

# %%
markers = inlavb.fit(
    ["logbili ~ t + (1 + t | p | id)", "hepato ~ t + (1 | p | id)"], visits, family=["gaussian", "binomial"]
)
print(markers)

# %% [markdown]
# Both markers worsen with time. All three correlations are positive: patients who start with high bilirubin also rise
# faster, and more often have an enlarged liver. Through them, each marker informs the other.
#
# A patient's own line is a compromise between their visits and the population. With few visits, its band is wide.

# %%
times = np.linspace(0, 10, 41)
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
for patient, ax in zip([1, 2, 7], axes):
    own = visits[visits["id"] == patient]
    plots.curve(markers.trajectories(times, "logbili", subjects=[patient]), times, ax=ax)
    ax.plot(own["t"], own["logbili"], "ko", markersize=4)
    ax.set(title=f"Patient {patient}", xlabel="Years", ylabel="Log bilirubin")
plt.show()

# %% [markdown]
# Are straight lines with normal noise good enough?

# %%
plots.residuals(markers, response="logbili")
plt.show()

# %% [markdown]
# The local mean is flat, but the tails are heavy: a few visits lie far from their patient's line. So the model suits
# trends better than it does the range of a single measurement.
#
# ## A joint model
#
# Does bilirubin predict death? Its measurements are noisy and occasional, and they stop when a patient dies. A joint
# model lets the hazard depend on the patient's underlying line:
#
#     hazard(t) = Weibull baseline(t) × exp(δ × trt + α × (β0 + b0 + (β1 + b1) t))
#
# `current(logbili, time=t)` is that line, and α is the *association*. The survival formula takes a frame with one row
# a patient. Status 2 is death, and we treat a transplant as censoring.

# %%
patients = visits.drop_duplicates("id").assign(years=lambda rows: rows["futime"] / 365.25)
joint = inlavb.fit(
    {
        "logbili": "logbili ~ t + (1 + t | id)",
        "death": "Surv(years, status == 2) ~ trt + current(logbili, time=t)",
    },
    [visits, patients],
    family=["gaussian", "weibull"],
)
print(joint.fixed.round(3), joint.hyper.round(3), sep="\n\n")

doubling = joint.marginal("death:logbili.coefficient").transform(lambda alpha: 2**alpha)
print("\nHazard ratio for twice the bilirubin, with its 95% interval:", doubling.quantile([0.5, 0.025, 0.975]).round(2))

# %% [markdown]
# Bilirubin is a strong predictor. Given bilirubin, the treatment shows no effect. The Weibull's shape is near 1, so
# the risk changes over time mainly because bilirubin does.
#
# ## Forecasts for new patients
#
# Two new patients have the same bilirubin at their visit in year 3. One has been stable, and the other has been
# rising. `forecast` infers each one's line from those visits and from their survival so far, with no refit.

# %%
new = pd.DataFrame(
    {
        "id": ["stable"] * 4 + ["rising"] * 4,
        "t": [0, 1, 2, 3] * 2,
        "logbili": [1.0, 1.0, 1.0, 1.0, -0.5, 0.0, 0.5, 1.0],
        "trt": 1,
    }
)
future = np.linspace(3, 10, 15)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for response, ax, label in [("logbili", left, "Log bilirubin"), ("death", right, "Chance of being alive")]:
    plots.curve(joint.forecast(new, future, response, draws=1000), ax=ax).set(xlabel="Years", ylabel=label)
plt.show()
print(joint.forecast(new, [5, 8], "death")[["mean", "q0.025", "q0.975"]].round(2))

# %% [markdown]
# The model reads the whole history, and shrinks both slopes towards the population's. The rising patient's line starts
# lower and is steeper, so their outlook is a little better at first and worse later. Four visits leave wide bands.
#
# ## Exercises
#
# 1. Add `albumin ~ t + (1 + t | p | id)` to the first model. What signs do you expect for its correlations?
# 2. Refit the first model with `method="mfvb"`. Which intervals shrink, and what does `check` say?
# 3. Fit a Weibull model to `patients` with the first visit's `logbili` alone. How does its slope compare with α?
