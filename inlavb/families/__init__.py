"""Likelihoods. `inlavb.fit` takes a family's name, or one of these objects to set its options.

Each is the distribution of a row's response given its linear predictor η. Its hyperparameters are named
`<family>.<name>`, and each takes a one-sided formula in place of one value: `NegativeBinomial(size="~ x")`. The default
priors given here are those of `defaults="weak"`.

Examples
--------
>>> import inlavb
>>> counties = inlavb.datasets.load("nc_sids")
>>> fit = inlavb.fit("SID74 ~ 1", counties, inlavb.families.Binomial(link="probit"), trials="BIR74")
>>> fit.fixed["mean"].round(1).to_dict()
{'Intercept': -2.9}
"""

from inlavb.families._base import Family
from inlavb.families._beta import Beta
from inlavb.families._beta_binomial import BetaBinomial
from inlavb.families._binomial import Binomial
from inlavb.families._categorical import Categorical
from inlavb.families._cox import CoxPH
from inlavb.families._exponential import Exponential
from inlavb.families._gamma import Gamma
from inlavb.families._gaussian import Gaussian
from inlavb.families._gev import GEV
from inlavb.families._gompertz import Gompertz
from inlavb.families._hurdle_gamma import HurdleGamma
from inlavb.families._hurdle_lognormal import HurdleLogNormal
from inlavb.families._hurdle_negative_binomial import HurdleNegativeBinomial
from inlavb.families._hurdle_poisson import HurdlePoisson
from inlavb.families._loglogistic import LogLogistic
from inlavb.families._lognormal import LogNormal
from inlavb.families._negative_binomial import NegativeBinomial
from inlavb.families._nmixture import NMixture
from inlavb.families._occupancy import Occupancy
from inlavb.families._ordinal import Ordinal
from inlavb.families._point_process import PointProcess
from inlavb.families._poisson import Poisson
from inlavb.families._student import Student
from inlavb.families._tweedie import Tweedie
from inlavb.families._weibull import Weibull
from inlavb.families._zero_inflated_binomial import ZeroInflatedBinomial
from inlavb.families._zero_inflated_negative_binomial import ZeroInflatedNegativeBinomial
from inlavb.families._zero_inflated_poisson import ZeroInflatedPoisson
from inlavb.priors._base import Parameter

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "CoxPH",
    "Exponential",
    "Family",
    "Gamma",
    "Gaussian",
    "Gompertz",
    "HurdleNegativeBinomial",
    "HurdlePoisson",
    "LogLogistic",
    "LogNormal",
    "NMixture",
    "NegativeBinomial",
    "Occupancy",
    "Ordinal",
    "Parameter",
    "PointProcess",
    "Poisson",
    "Student",
    "Tweedie",
    "Weibull",
    "ZeroInflatedBinomial",
    "HurdleLogNormal",
    "HurdleGamma",
    "GEV",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
]
