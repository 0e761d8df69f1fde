"""Semi-implicit variational inference over the field and θ together."""

import logging
from dataclasses import dataclass

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.hyper.choose_rule import integrate
from inlavb._inference.hyper.search import find_peak
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.draws import SampledPosterior
from inlavb._inference.sivi.minibatches import Minibatches, divisible
from inlavb._inference.sivi.network import SemiImplicit
from inlavb._inference.sivi.whitened import Whitened
from inlavb._machine import memory_limit
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.model import Model
from inlavb._types import Array

_LOGGER = logging.getLogger("inlavb")
_MOST_NODES = 5000
_MOST_WORK = 5e7  # Nanoseconds of factorisation for one draw's gradient. A fit takes some 15,000 draws.
_WINDOW = 100  # Steps, over which the ELBO and the weights are averaged.
_CUTS = 2  # How often the learning rate is divided by 3 before the next plateau ends the search.
_LEAST_NOISE, _MOST_NOISE = 3, 8
_NUMBERS_AT_ONCE = 2_000_000
_CHECKED = 1e7  # Rows times draws, for the last ELBO, which uses every row.
_WIDEST_GAP = 0.5  # In nats.
_SHORTEST_TAIL = 1.5  # Laplace's sd of a hyperparameter over SIVI's.
_OTHERS = "method='auto', 'laplace' or 'vbc'"


@dataclass(frozen=True)
class Options:
    hidden: tuple[int, ...]
    mixing_draws: int
    step_draws: int
    batch: int | None
    rate: float
    tolerance: float
    iterations: int
    draws: int


class Adam:
    """Steps uphill."""

    def __init__(self, size: int) -> None:
        self._mean, self._square, self._steps = np.zeros(size), np.zeros(size), 0

    def step(self, gradient: Array) -> Array:
        if self._steps > 5:
            # One draw far out in an exponential tail would otherwise freeze the weights for hundreds of steps.
            usual = np.sqrt(self._square.sum() / (1 - 0.99**self._steps))
            gradient = gradient * min(1, 10 * usual / (np.linalg.norm(gradient) + 1e-300) + 1e-12)
        self._steps += 1
        self._mean += 0.1 * (gradient - self._mean)
        self._square += 0.01 * (gradient**2 - self._square)
        # The floor, in posterior sds, keeps weights whose gradients are mere noise from wandering at full speed.
        return self._mean / (1 - 0.9**self._steps) / (np.sqrt(self._square / (1 - 0.99**self._steps)) + 1e-2)


def semi_implicit(model: Model, runner: Runner, options: Options) -> SampledPosterior:
    _refuse_large(model, options)
    laplace, generator = Laplace(model), np.random.default_rng(runner.seed)
    peak = find_peak(laplace, runner)
    with np.errstate(all="ignore"):
        target = Whitened(model, peak)
        for index, block in enumerate(model.blocks):
            if isinstance(block, RowBlock) and divisible(block) and (count := _parts(block, model, options)) > 1:
                target.minibatches[index] = Minibatches(block, count, target.theta, target.field, generator)
        family = SemiImplicit(target.size, _least_normal(target, generator), options.hidden, generator)
        trace, converged = _optimise(target, family, options, runner, generator)
        theta, fields, logs = _draw(target, family, options, runner, generator)

    finite = logs[np.isfinite(logs)]
    if len(theta) < options.draws or len(finite) < len(logs) / 2:
        raise _diverged(len(trace), options)
    evidence = float(np.logaddexp.reduce(finite) - np.log(len(logs)))
    # Stray draws are not in the posterior that is returned, so none may count for much.
    gap = max(evidence - float(np.maximum(finite, np.median(finite) - 10).mean()), 0.0)
    description = f"semi-implicit variational inference, in {len(trace):,} steps"
    description += " on minibatches" * bool(target.minibatches)
    posterior = SampledPosterior(model, theta, fields, description, evidence)
    posterior.diagnostics |= {"elbo": trace, "divergence": gap, "converged": converged}
    if not converged:
        posterior.findings.append(
            f"SIVI stopped at its cap of {options.iterations:,} iterations before the ELBO had settled. Raise "
            "SIVI(iterations=...), or use method='auto'."
        )
    if gap > _WIDEST_GAP:
        posterior.findings.append(
            f"SIVI's distribution is about {gap:.1f} nats or more from the posterior, so its means may be off and its "
            "intervals too narrow. Compare with method='auto' or 'mcmc'."
        )
    if (lost := 1 - len(finite) / len(logs)) > 0.01:
        posterior.findings.append(
            f"The log density overflows at {lost:.0%} of SIVI's draws, so a tail may be wrong. Use tighter priors, or "
            "compare with method='auto'."
        )
    if model.hypers.size and not posterior.findings:
        integration = integrate(laplace, runner, peak)
        posterior.findings += _missed_mass(model, theta, integration) or _short_tails(model, theta, integration)
    return posterior


def _missed_mass(model: Model, theta: Array, integration: Integration) -> list[str]:
    """Importance weights cannot see a tail or a mode that no draw reaches, but integrating Laplace's density can."""
    levels = np.linspace(0.0025, 0.9975, 200)
    gaps = [
        np.abs(marginal.cdf(quantiles) - levels).max()
        for marginal, quantiles in zip(integration.marginals, np.quantile(theta, levels, axis=0).T)
    ]
    # Laplace's density is exact only for a Gaussian response. The last term is the draws' own noise.
    if max(gaps) < (0.03 if model.quadratic else 0.07) + 1.5 / np.sqrt(len(theta)):
        return []
    return [
        f"SIVI and Laplace's approximation differ by {max(gaps):.0%} in the cumulative probability of "
        f"{model.hypers.names[int(np.argmax(gaps))]!r}, so SIVI may miss a long tail or a second mode. Compare with "
        "method='auto' or 'mcmc'."
    ]


def _short_tails(model: Model, theta: Array, integration: Integration) -> list[str]:
    """A tail too light to show in the cumulative probability can still hold most of the variance."""
    levels = (np.arange(20_000) + 0.5) / 20_000
    ratios: dict[str, float] = {}
    for hyper in (hyper for hyper in model.hypers.free if hyper.size == 1):
        place = model.hypers.places[hyper.name]
        wide = hyper.quantities(integration.marginals[place.start].quantile(levels)[:, None])
        ratios |= {name: wide[name].std() / own.std() for name, own in hyper.quantities(theta[:, place]).items()}
    return [
        f"SIVI cuts short the tail of {name!r}, whose posterior sd is {ratio:.1f} times as large by Laplace's "
        "approximation. Report its median rather than its mean and sd, or use method='auto'."
        for name, ratio in ratios.items()
        if ratio > _SHORTEST_TAIL
    ]


def _refuse_large(model: Model, options: Options) -> None:
    work = (model.work - sum(block.work for block in model.blocks)) * (1 + model.hypers.size)
    if model.size > _MOST_NODES or work > _MOST_WORK:
        largest = max(model.components, key=lambda part: part.structure.size)
        limit = f"at most {_MOST_NODES:,} nodes" if model.size > _MOST_NODES else "a model that is quicker to factorise"
        raise InlavbError(
            f"The model is too large for SIVI, which takes {limit}. It has {model.size:,}, with "
            f"{largest.structure.size:,} in {model.describe(largest.first)}. Use {_OTHERS}, or a low-rank basis."
        )
    conditionals = options.mixing_draws + options.step_draws
    numbers = model.size * (2 * options.draws + 8 * conditionals + 16 * options.hidden[-1])
    numbers += options.step_draws * (8 * model.analysis.entries + 3 * conditionals)
    numbers += sum(8 * width * (conditionals + before) for before, width in zip((0, *options.hidden), options.hidden))
    if 8 * numbers > memory_limit():
        raise InlavbError(
            f"SIVI would need about {8 * numbers / 1e9:,.1f} GB, and the limit is {memory_limit() / 1e9:,.1f} GB. "
            f"Ask for fewer draws or a smaller network, or use {_OTHERS}."
        )


def _parts(block: RowBlock, model: Model, options: Options) -> int:
    """How many minibatches. By default each has enough rows a node for the control variate to work."""
    rows = len(block.design)
    if options.batch is not None:
        return min(-(-rows // options.batch), 10_000)
    count = rows // max(1000, 10 * model.size)
    return count if count >= 3 else 1


def _least_normal(target: Whitened, generator: np.random.Generator) -> Array:
    """The coordinates that start with a share of the network's noise: θ's, and others that a normal fits worst."""
    points, count = generator.standard_normal((32, target.size)), len(target.theta)
    misfit = np.median(np.abs(np.nan_to_num(target.estimate(points, 0)[1] + points)), axis=0)
    order = np.lexsort((-misfit, np.arange(target.size) >= count))
    return order[: np.clip(count + 1, _LEAST_NOISE, _MOST_NOISE)]


def _optimise(
    target: Whitened, family: SemiImplicit, options: Options, runner: Runner, generator: np.random.Generator
) -> tuple[Array, bool]:
    """Leave the weights at their mean over the last window. Return each step's ELBO, and whether it settled."""
    weights, trace = family.network.weights, []
    adam, average = Adam(len(weights)), weights.copy()
    cuts, flat, best = 0, 0, -np.inf
    for step in range(options.iterations):
        sample = family.draw(*family.randomness(options.step_draws, options.mixing_draws, generator))
        value, score = target.estimate(sample.points, step)
        logs = value - sample.log_density
        good = np.isfinite(logs) & np.isfinite(score).all(axis=1)
        gradient = sample.gradient(score, good / good.sum())
        if good.mean() < 0.5 or not np.isfinite(gradient @ gradient):
            raise _diverged(step + 1, options)
        trace.append(logs[good].mean())
        weights += options.rate / 3**cuts * adam.step(gradient)
        average += (weights - average) / (step % _WINDOW + 1)
        runner.advance(1, "steps")
        if (step + 1) % _WINDOW:
            continue
        # Medians, since a rare draw can be wrong by hundreds of nats.
        level = float(np.median(trace[-_WINDOW:]))
        _LOGGER.debug("ELBO %.4f after %d steps", level, step + 1)
        flat, best = flat + 1 if level < best + options.tolerance else 0, max(best, level)
        if flat >= (1 if cuts else 2):
            cuts, flat = cuts + 1, 0
        if cuts > _CUTS:
            break
    weights[:] = average
    # It began at the Laplace fit, so to end well below that is to have been thrown off.
    if np.median(trace[-_WINDOW:]) < min(trace[0], np.median(trace[:5])) - 5 - 0.01 * target.size:
        raise _diverged(len(trace), options)
    return np.array(trace), cuts > _CUTS


def _diverged(steps: int, options: Options) -> InlavbError:
    return InlavbError(
        f"SIVI diverged: by step {steps:,} its ELBO had fallen far or was not finite. Lower "
        f"SIVI(rate={options.rate:g}), raise its batch, or use method='auto'."
    )


def _draw(
    target: Whitened, family: SemiImplicit, options: Options, runner: Runner, generator: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draws of θ and the field, and log importance weights from all the rows for as many as are cheap to weigh.

    A draw is thinned out to the extent that its weight falls below 1/e of the usual one. The ELBO hardly minds a
    stray draw in ten thousand, but on the scale of an sd one such draw can double the variance.
    """
    model, theta, fields, logs = target.model, [], [], []
    rows = sum(len(block.design) for block in model.blocks if isinstance(block, RowBlock))
    size = 2 * int(np.clip(_NUMBERS_AT_ONCE // (8 * model.analysis.entries + 2 * rows), 1, 100))
    kept, floor = 0, None
    for turn in range(10 + 4 * options.draws // size):
        sample = family.draw(*family.randomness(size, options.mixing_draws, generator))
        image = target.image(sample.points)
        whole = not target.minibatches or turn * size < max(200, _CHECKED / rows)
        weights = target.log_density(image, None if whole else turn) - sample.log_density
        weights[~np.isfinite(weights)] = -np.inf
        logs += [weights] * whole
        floor = np.median(weights) - 1 if floor is None else floor
        keep = weights > floor - generator.standard_exponential(size)
        theta.append(image.setting.theta[keep])
        fields.append(image.field[keep])
        kept += int(keep.sum())
        runner.advance(int(keep.sum()), "draws")
        if kept >= options.draws:
            break
    return np.concatenate(theta)[: options.draws], np.concatenate(fields)[: options.draws], np.concatenate(logs)
