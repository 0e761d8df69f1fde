"""Every number on which the default method's choices turn.

An error is a shift in the end of a 95% interval, in posterior sds. Work is in nanoseconds as `Model.work` counts them:
it comes from the model's size and not from a clock, so the same call makes the same choices on any machine.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    # How the field is corrected.
    tolerated_error: float = 0.04  # Posterior sds. About the noise of a long MCMC run, so nobody could see less.
    many_rows: int = 40_000  # Rows. Beyond, a trial is dear enough to ask first whether it could find anything.
    few_nodes: int = 2000  # Nodes. Below, a trial may stop early, since its tolerance hardly grows with the size.
    slight_gain: float = 0.02  # Log density. Groups cost more than rows, so they must do better by this much.
    costly_point: float = 5e7  # Work a point. Beyond, a small correction is made once, at the mode.
    costly_draw: float = 5e6  # The same where θ is sampled, which takes ten times the points.
    narrow_curvature: float = 200.0  # Least curvature of θ: an sd of 0.07, over which a correction is linear.
    narrow_shift: float = 2.0  # Sds of θ. The farthest that a linear correction may move so narrow a posterior.
    wide_shift: float = 0.5  # Sds of θ. The same for any other.
    hard_field: float = 0.15  # Posterior sds. Where Laplace is this far off, skewness matters in every node.
    brief_skewness: float = 3e7  # Work for exact skewness in an easy model, unnoticed beside the fit.
    long_skewness: float = 2e9  # Work for it in a hard one.

    # How θ is integrated.
    lattice_size: int = 3  # Hyperparameters. A lattice's points grow about tenfold with each.
    off_centre: float = 0.5  # Sds of θ. A smaller lattice may start so far from the mode, since it grows as needed.
    kriged_point: float = 1.2e6  # Work a point. Beyond, kriging a surface is the cheapest way from 3 hyperparameters.
    surface_size: int = 7  # Hyperparameters. With more, sampling cheap points costs less than kriging does.
    integration_error: float = 0.02  # Posterior sds: the standard error at which sampling stops, while it is cheap.
    patient_work: float = 1.5e9  # Work, beyond which that grows with the root of the work spent.
    integration_work: float = 5e9  # Work, the most for one integration.
    fewest_points_each: int = 32  # Points for each hyperparameter that sampling may take however dear they are.
    most_points: int = 8000  # Points. Beyond, weighing them costs more than evaluating them.
    many_hyperparameters: int = 12  # From so many, the mode is a poor guide to the posterior's bulk.
    normal_enough: float = 0.1  # Posterior sds. Sampling so many would not improve on a skewed normal this close.
    too_many_to_weigh: int = 40  # Hyperparameters, beyond which few importance weights would count.
    longest_integration: float = 2e10  # Work. If the fewest points cost more than this, a skewed normal must do.
    dear_point: float = 1e9  # Work a point. Beyond, a lattice would take a minute, so a few points must do.
    dear_draw: float = 7e7  # The same where θ would be sampled. Sampling could afford only its fewest points.
    roughest_surface: float = 0.08  # Posterior sds: the error at which kriging stops, however dear a point is.
    too_irregular: float = 0.25  # The same, beyond which a surface is no guide to its own error.
    negligible_mode: float = 7.0  # Log mass below the main mode: under 0.1% of the posterior.
    notable_mode: float = 3.0  # Log mass below the main mode: 5%, enough to move an interval.

    # When a fit is measured against the exact likelihood, and corrected by that.
    large_correction: float = 0.5  # Posterior sds. What so large a correction leaves is often above 0.05.
    ample_group: int = 5  # Rows on average. In 45 such models, what quadrature left never called for a remedy.
    doubtful_skewness: float = 0.17  # Of a coefficient. Three moments then miss its tails by about 0.1 sd.
    plateau_skewness: float = 0.4  # The same with several predictors a row, beyond which noise counts as error.
    several_hyperparameters: int = 3  # From so many, their tails hold most of the error.
    spots_each: int = 12  # Points for each hyperparameter at which the refinement checks those tails.
    spot_work: float = 4e9  # Work, the most for those points.
    measurable_model: float = 1.5e6  # Work of a Newton step, below which measuring costs less than a lattice did.
    measurable_if_sampled: float = 4e6  # The same where θ was sampled.
    worth_tilting: float = 0.06  # Posterior sds: three times a careful measurement's noise.
    farthest_tilt: float = 1.2  # Posterior sds. Beyond, too little of the posterior lies among the fit's points.
    unseen_noise: float = 0.03  # Posterior sds. With more, a shift of 0.1 sd could pass for noise.
    tilt_noise: float = 0.02  # Posterior sds: the noise that a measurement aims at if it is to correct the fit.
    noisiest_tilt: float = 0.05  # Posterior sds. A noisier one would move with the order of the rows.
    clear_shift: float = 8.0  # Standard errors. So clear a shift is corrected whatever its noise.
    measuring_work: float = 1e9  # Work for a measurement. One that must be careful may take thrice this.

    # When the default samples, or warns.
    worth_sampling: float = 0.16  # Posterior sds: twice what a run's own noise leaves in its worst quantile.
    sure_skewness: float = 0.4  # Of a coefficient. The error is then about `worth_sampling` or more.
    quick_draw: float = 2e4  # Work for a weighted draw, below which so skewed a model is not measured first.
    weighed_draws: int = 12_000  # Effective ones. Being evenly spread, they leave about 0.02 sd.
    patient_weighing: float = 5e8  # Work, beyond which weighing stops short of those,
    worst_weighing: float = 0.035  # once its standard error is this. Chains would do no better in their own work.
    weighing_work: float = 1e9  # Work, the most for weighing.
    small_model: float = 3e5  # Work of a Newton step. A larger model's chains would not be long enough.
    sampling_work: float = 3e9  # Work for the whole run.
    long_sampling_work: float = 4e10  # The same with many hyperparameters, whose chains move slowly.
    sampling_margin: float = 4.0  # How many times smaller the standard error of a doubtful run must be, to be kept.
    effective_draws: int = 20_000  # They leave a standard error of 0.02 sd.
    worth_a_warning: float = 0.4  # Posterior sds. A 95% interval then misses twice as often on one side.


DEFAULT = Thresholds()
