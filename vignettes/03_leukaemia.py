# %% [markdown]
# # Leukaemia survival with a spatial frailty
#
# **Data:** `leuk`, which is downloaded on first use, or read from the folder in `INLAVB_DATA`.
#
# Henderson, Shimakura and Gorst (2002) followed 1,043 adults with acute myeloid leukaemia in north-west England. Does
# survival depend on where a patient lives, once age, sex, white cell count (`wbc`) and deprivation (`tpi`) are known?
#
# ## The data

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import inlavb
from inlavb import plots
from inlavb import priors as p

leuk = inlavb.datasets.load("leuk")
leuk = leuk.assign(years=leuk["time"] / 365.25, decades=leuk["age"] / 10, wbc100=leuk["wbc"] / 100)
print(leuk[["years", "cens", "age", "sex", "wbc", "tpi"]].describe().round(2))

ax = leuk.plot.scatter("xcoord", "ycoord", s=6, alpha=0.5)
ax.set(aspect="equal", title="Where the patients lived")
plt.show()

# %% [markdown]
# `cens` is 1 for a death and 0 for a censored time. Most patients died, and half were followed for about six months
# or less.
#
# ## A Cox model
#
#     hazard(t) = baseline(t) × exp(covariates)
#
# The baseline is left free, as in Cox's partial likelihood. The model assumes that each hazard ratio stays the same
# over time, so we test that. We also ask whether patients who live close together have similar residuals.

# %%
covariates = "Surv(years, cens) ~ decades + sex + wbc100 + tpi"
plain = inlavb.fit(covariates, leuk, family="coxph")
print(plain.proportional_hazards().round(3))

graphs = {f"{k} neighbours": inlavb.Graph.nearest(leuk[["xcoord", "ycoord"]], k) for k in [20, 60]}
print(pd.DataFrame({name: plain.moran(graph, leuk.index) for name, graph in graphs.items()}).round(3))

# %% [markdown]
# The effects of age, white cell count and deprivation do change over follow-up, so read their ratios as averages over
# time. Moran's I finds nothing among close neighbours, and a faint pattern over wider areas. One survival time says
# little about a place, so it takes a model to pool them.
#
# ## A spatial frailty
#
#     hazard(t) = baseline(t) × exp(covariates + frailty(place))
#
# The frailty is a Matérn field, so that patients who live close together share their unexplained risk.
#
# The coordinates are scaled so that the region is about one unit long. The priors say that the frailty's range is
# unlikely to be under 0.05 of that, and its sd unlikely to be over 1, which would be a hazard ratio of e.

# %%
mesh = inlavb.Mesh.build(leuk[["xcoord", "ycoord"]], max_edge=(0.05, 0.2), cutoff=0.03)
spatial = inlavb.fit(
    covariates + ' + f(xcoord, ycoord, model="matern", mesh=mesh)',
    leuk,
    family="coxph",
    priors={"space.range": p.PCRange(0.05, 0.05), "space.sd": p.PCSd(1, 0.01)},
)
print(spatial)
print(spatial.check())

# %% [markdown]
# ## Hazard ratios
#
# A ratio above 1 means earlier death. We rescaled two covariates, so theirs are for ten years of age and for 100 units
# of white cell count. `sex` is coded −1 and 1, so the ratio between the sexes is the square of the one shown.

# %%
print(spatial.ratios().round(3))

# %% [markdown]
# Age, white cell count and deprivation all raise the hazard. The interval for sex includes 1.
#
# ## The baseline and the frailty

# %%
figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
spatial.plot("baseline", ax=axes[0])
spatial.plot("space", ax=axes[1])
spatial.plot("space", column="sd", ax=axes[2])
plt.show()

# %% [markdown]
# The hazard is highest just after diagnosis and falls steeply. Red places have a higher hazard than their patients'
# covariates explain. Read that map beside its sd, which is least where patients are many. It is large everywhere,
# because the field's overall level can trade places with the intercept. Their sum is better determined.
#
# ## Survival curves
#
# What does the frailty mean for a patient? Put the same 60-year-old at the best and at the worst of the addresses.

# %%
frailty = spatial.predict(leuk, "link", terms="space")["mean"]
patients = leuk.loc[[frailty.idxmin(), frailty.idxmax()], ["xcoord", "ycoord"]]
patients = patients.assign(decades=6, sex=1, wbc100=leuk["wbc100"].median(), tpi=0)
patients.index = pd.Index(["best", "worst"], name="place")

ax = plots.survival(spatial.survival(patients, np.linspace(0, 5, 51)))
ax.set_xlabel("Years since diagnosis")
plt.show()
print(spatial.survival(patients, [1])[["survival", "survival_lower", "survival_upper"]].round(2))

# %% [markdown]
# ## Is the field worth having?
#
# The log score sums each patient's log predictive density given all the others, so higher is better. It also lets a
# parametric baseline compete with Cox's.

# %%
weibull = inlavb.fit(covariates, leuk, family="weibull")
ranking = inlavb.compare(spatial=spatial, plain=plain, weibull=weibull)
print(ranking[["log_score", "difference", "difference_se"]].round(1))

# %% [markdown]
# The field gains about two standard errors: fair evidence that place matters, though not proof. The flexible baseline
# gains much more.
#
# ## Exercises
#
# 1. Replace the field by `(1 | district)`. Which predicts better?
# 2. Replace `decades` by `varying(decades)`. When does age matter most, and does the map change?
# 3. Replace `tpi` by `f(tpi, model="rw2", bins=25)`. Is the effect of deprivation linear?
# 4. Use `spatial.sample(data=patients)` to find the hazard ratio between the two places. Why does choosing them from
#    the same data call for care?
