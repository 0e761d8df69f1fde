"""A constant hazard."""

from inlavb._types import Values
from inlavb.families._weibull import PowerHazard


class Exponential(PowerHazard):
    r"""Times with a constant hazard. The response is `Surv(...)`, or positive numbers. Its name is "exponential".

    .. math:: S(t) = \exp(-e^\eta t)

    There is no hyperparameter.

    Parameters
    ----------
    expected : str or array_like, optional
        The population's death rate at each row's exit, which makes this a model of the excess hazard, as for `Weibull`.

    References
    ----------
    Kalbfleisch and Prentice (2002), chapters 2 and 3.

    Examples
    --------
    >>> import inlavb
    >>> veteran = inlavb.datasets.load("veteran")
    >>> fit = inlavb.fit("Surv(time / 365.25, status) ~ 1", veteran, "exponential")
    >>> fit.fitted["mean"].head(1).round(1).item()  # Deaths for each year at risk.
    2.8
    """

    name = "exponential"

    def _power(self, values: Values) -> float:
        return 1.0
