"""A whole analysis from a seed, and the gaps between two fits of it."""

import re

import numpy as np
import pandas as pd

import inlavb
from random_analyses.responses import RESPONSES, Outcome
from random_analyses.sheet import Sheet
from random_analyses.terms import LAGS, TERMS

QUANTILES = ["q0.025", "q0.5", "q0.975"]
_COMMON = ["gaussian", "binomial", "poisson"]  # They come up three times as often as another family.
_LAG_SHARE = 0.06
_HEAVY_TAIL = 1.05  # An sd over that of a normal with the same interval, beyond which draws hardly settle the mean.
_WITH_THE_ZEROS = re.compile(r"(\w+:)?Intercept|ordinal\.cut\d+")
_SD = re.compile(r".*[._]sd(\[.*\])?")


class Study:
    """The seed chooses whatever is not given. `terms` are keys of `TERMS`, or one of `LAGS` and then any of those.

    slopes: the true coefficients in the first record.
    """

    def __init__(self, seed, family=None, terms=None, rows=None):
        generator = np.random.default_rng(seed)
        if terms is None:
            terms = generator.choice(list(TERMS), generator.binomial(3, 0.45), replace=False).tolist()
            if family is None and generator.random() < _LAG_SHARE:
                terms = [str(generator.choice(list(LAGS))), *terms[:1]]
        lagged = bool(terms) and terms[0] in LAGS
        self.family = "gaussian" if lagged else family or str(generator.choice([*RESPONSES, *_COMMON, *_COMMON]))
        self.terms = terms
        self._sheet = sheet = Sheet(generator, rows or round(64 * 12 ** generator.random()))

        self.slopes = {}
        eta = sum(self._covariate(f"x{place}") for place in range(1, generator.integers(2, 5)))
        made = [(LAGS | TERMS)[kind](sheet, f"{kind}_term") for kind in terms]
        for effect in (term.effect for term in made if term.effect is not None):
            eta = eta + sheet.between(0.08, 1.2) * (effect - effect.mean()) / effect.std()
        outcome = Outcome(*RESPONSES[self.family](sheet, eta, **({"mix": made[0].mix} if lagged else {})))
        self.formula = f"{outcome.text} ~ {' + '.join([*self.slopes, *outcome.terms, *(term.text for term in made)])}"
        self._options = dict(outcome.options, family=outcome.family or self.family)
        self.records = sheet.frames()
        self.slopes = {sheet.prefix + name: slope for name, slope in self.slopes.items()}
        sheet.factors |= {sheet.prefix + name: factor for name, factor in sheet.factors.items()}

    def _covariate(self, name):
        sheet = self._sheet
        skewness = sheet.between(0.1, 2)
        values = sheet.generator.gamma(4 / skewness**2, size=sheet.rows)
        if sheet.generator.random() < 0.3:
            values = 1.0 * (values > np.quantile(values, sheet.generator.uniform(0.5, 0.85)))
        sheet.factors[name] = 1 / sheet.measure(name, values)
        self.slopes[name] = sheet.generator.uniform(-0.6, 0.6) / values.std()
        return self.slopes[name] * (values - values.mean())

    def fit(self, record=0, **options):
        given = self._sheet.given[record]  # noqa: F841  # The formula reads it.
        return inlavb.fit(self.formula, self.records[record], **self._options, **options)

    def in_first_units(self, table):
        """Parameters of the second record, without those that move with a column's zero."""
        table = table[[not _WITH_THE_ZEROS.fullmatch(name) for name in table.index]]
        factors = pd.Series(self._sheet.factors).reindex(table.index, fill_value=1.0)
        factors[["." not in name or bool(_SD.fullmatch(name)) for name in table.index]] *= self._sheet.response_factor
        return table.div(factors, axis=0)

    def __str__(self):
        return f"{self.family}, {self._sheet.rows} rows, {' + '.join(self.terms) or 'no term'}"


def parameters(fit):
    return pd.concat([fit.fixed, fit.hyper])[["mean", "sd", *QUANTILES]]


def errors(table, reference):
    """By row of `table`, the largest gap in the mean, the median or an end of the interval, in the reference's sds."""
    reference = reference.loc[table.index]
    gaps = (table - reference)[["mean", *QUANTILES]].abs()
    heavy = 3.92 * reference["sd"] > _HEAVY_TAIL * (reference["q0.975"] - reference["q0.025"])
    gaps["mean"] *= ~heavy
    return (gaps.max(axis=1) / reference["sd"])[reference["sd"] > 0]
