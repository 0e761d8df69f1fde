"""Expected deaths in a likelihood of Poisson form, where a spell is several rows and only its death's row changes."""

from dataclasses import replace

from inlavb._types import Array, Values
from inlavb.families import _excess as excess
from inlavb.families._base import Drift, Family, hooks
from inlavb.families._calculus import Terms, added, by_rows
from inlavb.families._response import Response


class Counts(Family):
    """A row adds y · log h − t · h, where log h is η plus `log_baseline`."""

    link = "log"

    def log_baseline(self, response: Response, values: Values) -> Array | float:
        return 0.0


def with_expected(
    family: Counts, rows: Response, spells: Response, owners: Array, lengths: Array | float = 1.0
) -> tuple[Family, Response]:
    """The family and the rows, which are unchanged unless the `spells` have expected rates.

    lengths: each row's time at risk, if its log is part of the predictor.
    """
    if excess.RATE not in spells.columns:
        return family, rows
    rates = spells.columns[excess.RATE][owners] * lengths
    return _WithExpected(family), replace(rows, columns=rows.columns | {excess.RATE: rates})


class _WithExpected(Family):
    """`counts` is the likelihood without them."""

    link = "log"
    _row_work = 40

    def __init__(self, counts: Counts) -> None:
        self.name = counts.name
        self._counts = counts

    def log_density(self, response: Response, eta: Array, values: Values) -> Array:
        return self._terms(response, eta, values, 0, 1.0)[0]

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> Terms:
        return self._terms(response, eta, values, order, excess.doubted_share(response.y > 0))

    def _terms(self, response: Response, eta: Array, values: Values, order: int, share: float) -> Terms:
        rates = response.columns[excess.RATE]

        def gain(rows: Array, part: Array) -> Terms:
            value = part + self._counts.log_baseline(response.take(rows), values)
            return excess.gain(excess.proportional(value, order), rates[rows], share)

        gains = by_rows(eta, order, [((response.y > 0) & (rates > 0), gain)])
        return added(hooks(self._counts).derivatives(response, eta, values, order), gains)

    def _divisible(self) -> bool:
        return False

    def _start(self, response: Response) -> Array:
        return hooks(self._counts).start(response)

    def _drift(self, response: Response) -> Drift | None:
        return hooks(self._counts).drift(response)
