"""Whether to trust a run of the sampler, in figures and in words."""

import numpy as np
import pandas as pd

from inlavb._inference.mcmc.convergence import convergence
from inlavb._inference.mcmc.tuning import Tally
from inlavb._inference.posteriors.draws import SampledPosterior
from inlavb._types import Array

_COLUMNS = ("rhat", "ess_bulk", "ess_tail")
_MOST_RHAT = 1.05
_FEWEST_EFFECTIVE = 400
MOST_DIVERGENT = 0.005  # A share of the draws.
TAIL_ERROR = 2.67  # The standard error of a normal's 2.5% quantile, in sds, from one draw.


def judge(posterior: SampledPosterior, chains: int, traced: Array, tally: Tally, missed: int | None) -> None:
    """Add diagnostics, findings and notes.

    traced: the `convergence` of the trace, with θ before the nodes.
    missed: the effective size wanted, if the cap on work came first.
    """
    model, trace = posterior.model, posterior.trace
    theta = traced[:, : model.hypers.size]
    nodes = np.empty((3, model.size))
    others = np.setdiff1d(np.arange(model.size), trace.nodes)
    nodes[:, trace.nodes] = traced[:, model.hypers.size :]
    for some in np.array_split(others, 1 + len(others) // 256):  # Not to copy all the fields at once.
        nodes[:, some] = _by_chain(posterior.fields[:, some], chains)
    for prefix, table in (("theta", theta), ("field", nodes)):
        posterior.diagnostics |= {f"{prefix}_{name}": row for name, row in zip(_COLUMNS, table)}
    hypers = _by_hyperparameter(posterior, chains, theta)
    labels = [label for part in model.components for label in part.labels]
    named = np.array([*nodes.T[model.coefficients], *hypers.values()]).reshape(-1, len(_COLUMNS))
    posterior.diagnostics |= {
        "convergence": pd.DataFrame(named, [*labels, *hypers], list(_COLUMNS)),
        "divergences": tally.divergences,
        "acceptance": tally.rates,
    }
    names = [*hypers, *model.hypers.names]

    def name(index: int) -> str:
        return repr(names[index]) if index < len(names) else model.describe(index - len(names))

    table = np.c_[named[len(labels) :].T, theta, nodes]
    rhat, sizes = np.nan_to_num(table[0], nan=1), np.fmin.reduce(table[1:], initial=np.inf)
    # Thinning caps a node's effective size however well it mixes, and the least of many estimates is lower still.
    wanted = np.full(len(sizes), float(_FEWEST_EFFECTIVE))
    if len(posterior.fields) < len(trace.theta):
        wanted[len(names) + others] = min(wanted[0], len(posterior.fields) / 10)
    longer = f"method=inlavb.methods.MCMC(draws={max(4 * len(trace.theta) // chains, 1000)}, warmup=1000)"
    posterior.error = float(TAIL_ERROR / sizes.min() ** 0.5)
    if tally.rates.get("field") == 0 or np.isnan(theta[0]).any():
        posterior.error = np.inf
        posterior.findings.append(
            f"The chains never moved, so the results mean nothing. Try {longer}, and tighter priors."
        )
    elif rhat.max() > _MOST_RHAT:
        posterior.findings.append(
            f"The chains disagree about {name(int(rhat.argmax()))} (R-hat {rhat.max():.2f}), so they have not "
            f"converged and the results may be wrong. Run longer, with {longer}. If that fails, the posterior may "
            "have several modes or be improper: use tighter priors or a simpler model."
        )
    elif (sizes < wanted).any():
        worst = int(np.argmin(sizes / wanted))
        posterior.findings.append(
            f"The draws of {name(worst)} are worth only {sizes[worst]:.0f} independent ones, so the ends of its "
            f"interval are uncertain by about {TAIL_ERROR / sizes[worst] ** 0.5:.2f} sd. Run longer, with {longer}."
        )
    if tally.divergences > MOST_DIVERGENT * tally.count:
        posterior.findings.append(
            f"{tally.divergences:,} of {tally.count:,} trajectories diverged, so the chains may miss a part of the "
            "posterior where it curves sharply. Use tighter priors, above all for a coefficient that the data bound "
            f"on one side only, or tune for longer with {longer}."
        )
    if tally.lost > MOST_DIVERGENT * tally.count:
        posterior.findings.append(
            "The chains came close to hyperparameters at which rounding error swamps the posterior, so a tail may be "
            "cut short. Use tighter priors, or fewer nodes in a smooth term."
        )
    if np.isfinite(sizes.min()):
        cap = f" The cap on work came before {missed:,} effective draws and an R-hat of 1.01." if missed else ""
        posterior.notes.append(
            f"The least effective sample size is {sizes.min():,.0f}, for {name(int(sizes.argmin()))}, and the greatest "
            f"R-hat is {rhat.max():.3f}. Divergences: {tally.divergences:,}.{cap}"
        )


def _by_chain(draws: Array, chains: int) -> Array:
    return convergence(draws.reshape(chains, len(draws) // chains, draws.shape[1]))


def _by_hyperparameter(posterior: SampledPosterior, chains: int, coordinates: Array) -> dict[str, Array]:
    """The figures for each row of `fit.hyper`. A single number has the ranks of its coordinate of θ."""
    hypers = posterior.model.hypers
    found: dict[str, Array] = {}
    for hyper in hypers.free:
        place = hypers.places[hyper.name]
        values = hyper.quantities(posterior.trace.theta[:, place])
        table = coordinates[:, place] if hyper.size == 1 else _by_chain(np.column_stack([*values.values()]), chains)
        found |= dict(zip(values, table.T))
    return found
