"""Whether to trust a run of the sampler, in figures and in words."""

import numpy as np

from inlavb._inference.mcmc.convergence import convergence
from inlavb._inference.mcmc.tuning import Tally
from inlavb._inference.posteriors.draws import SampledPosterior

_MOST_RHAT = 1.05
_FEWEST_EFFECTIVE = 400
MOST_DIVERGENT = 0.005  # A share of the draws.
_TAIL_ERROR = 2.67  # The standard error of a normal's 2.5% quantile, in sds, from one draw.


def judge(posterior: SampledPosterior, chains: int, tally: Tally, missed: int | None) -> None:
    """Add diagnostics, findings and notes. `missed` is the effective size wanted, if the cap on work came first."""
    model, trace, size = posterior.model, posterior.trace, posterior.model.hypers.size
    theta, watched, nodes = (
        convergence(draws.reshape(chains, len(draws) // chains, draws.shape[1]))
        for draws in (trace.theta, trace.values, posterior.fields)
    )
    nodes[:, trace.nodes] = watched
    for prefix, table in (("theta", theta), ("field", nodes)):
        posterior.diagnostics |= {f"{prefix}_{name}": row for name, row in zip(("rhat", "ess_bulk", "ess_tail"), table)}
    posterior.diagnostics |= {"divergences": tally.divergences, "acceptance": tally.rates}

    def name(index: int) -> str:
        return repr(model.hypers.names[index]) if index < size else model.describe(index - size)

    table = np.c_[theta, nodes]
    rhat, sizes = np.nan_to_num(table[0], nan=1), np.fmin.reduce(table[1:], initial=np.inf)
    # Thinning caps a node's effective size however well it mixes, and the least of many estimates is lower still.
    wanted = np.full(len(sizes), float(_FEWEST_EFFECTIVE))
    if len(posterior.fields) < len(trace.theta):
        wanted[size + np.setdiff1d(np.arange(model.size), trace.nodes)] = min(wanted[0], len(posterior.fields) / 10)
    longer = f"method=inlavb.methods.MCMC(draws={max(4 * len(trace.theta) // chains, 1000)}, warmup=1000)"
    posterior.error = float(_TAIL_ERROR / sizes.min() ** 0.5)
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
            f"interval are uncertain by about {_TAIL_ERROR / sizes[worst] ** 0.5:.2f} sd. Run longer, with {longer}."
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
