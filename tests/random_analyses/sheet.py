"""One study's data, written down twice: as first recorded, and as another analyst might have recorded it."""

import numpy as np
import pandas as pd


class Sheet:
    """Whatever adds a column says how the second record differs, and what that does to the parameters.

    given: for each record, the objects that the formula reads as `given[...]`.
    factors: by parameter, its value in the second record over that in the first, before any `response_factor`.
    response_factor: the same for the predictor itself, and so for every slope and sd.
    prefix: what goes before the names of the formula's slopes and terms.
    """

    def __init__(self, generator, rows):
        self.generator = generator
        self.rows = rows
        self.columns = {}, {}
        self.given = {}, {}
        self.factors = {}
        self.response_factor = 1.0
        self.prefix = ""

    def between(self, low, high):
        """Uniform in the logarithm."""
        return float(np.exp(self.generator.uniform(np.log(low), np.log(high))))

    def count(self, low, high):
        """A number of levels that the rows can fill."""
        return min(round(self.between(low, high)), self.rows)

    def assign(self, count):
        """Deal the rows to so many levels, none of which stays empty, and some of which get more than others."""
        extra = self.generator.multinomial(self.rows - count, self.generator.dirichlet(np.full(count, 4.0)))
        return self.generator.permutation(np.repeat(np.arange(count), 1 + extra))

    def write(self, name, first, second=None):
        self.columns[0][name] = first
        self.columns[1][name] = first if second is None else second

    def repeat(self, counts):
        """Make each row so many, and return the old row of each new one."""
        old = np.repeat(np.arange(self.rows), counts)
        self.columns = tuple({name: pd.Series(one).array[old] for name, one in own.items()} for own in self.columns)
        self.rows = len(old)
        return old

    def measure(self, name, values, move_zero=True, factor=None):
        """A quantity in other units, whose factor is returned."""
        factor = factor or self.between(1e-3, 1e3)
        zero = self.generator.uniform(-40, 40) * np.std(values) * move_zero
        self.write(name, values, factor * (values + zero))
        return factor

    def steps(self, name, steps):
        """Whole steps, counted from 1 or as dates some days apart."""
        days = pd.to_timedelta(steps * self.generator.integers(1, 15), "D")
        self.write(name, steps + 1, pd.Timestamp("2003-03-03") + days)

    def label(self, name, codes):
        """Levels under two sets of names that sort differently, which are returned."""
        count = codes.max() + 1
        first = np.array([f"{name} {code:04}" for code in range(count)])
        second = 500 + 3 * self.generator.permutation(count)
        self.write(name, first[codes], second[codes])
        return first.tolist(), second.tolist()

    def give(self, name, objects):
        """An object for each record. Returns the expression that reads it."""
        for given, one in zip(self.given, objects):
            given[name] = one
        return f"given[{name!r}]"

    def frames(self):
        order = self.generator.permutation(self.rows)
        return pd.DataFrame(self.columns[0]), pd.DataFrame(self.columns[1]).iloc[order]
