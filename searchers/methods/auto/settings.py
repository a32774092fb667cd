"""Every tuned number of `auto`. docs/methods/auto.md has what each rule gains."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AutoSettings:
    """Lengths are shares of a parameter's range, and variances are shares of that of the modelled values."""

    # The design. Users choose generous ranges, so trainings tend to diverge or not learn at the ends.
    first_spread: float = 0.25  # the central part of each range from which the first point is drawn
    spread: float = 0.75  # the same for the later ones
    design_candidates: int = 16
    widening: float = 3  # results for each axis, over which wide steps grow from `spread` to the whole range

    # The model
    expected_noise: float = 1e-3  # the prior's centre, unless noise was declared
    evident_noise: float = 0.02  # above this, points are ranked by the model and not by their values
    first_noisy_refit: int = 24  # results, at which a second fit starts from the assumption of noise
    stopped_variance: float = 1.0  # of a stopped trial without a forecast; its neighbours outweigh it
    start_width: float = 0.25  # the deviation of the prior around a start point
    start_weight: float = 5.0  # over the number of results, that prior's exponent

    # Near and wide steps
    leaders: int = 5  # the best points, around which the acquisition's maximisation starts
    gradients_from: int = 3  # continuous axes. With fewer, mutation and local steps are precise enough.
    grid_levels: int = 16  # a space is a grid if no axis has more
    box: float = 0.3  # the half-width of a near step's bounds
    longest_wide_gap: int = 3  # near steps between two wide ones, while those give poor results
    least_gain: float = 0.01  # of the spread of the values, by which a result counts as progress
    stuck_lengths: float = 0.5  # the factor on the model's lengths in a wide step, while the search is stuck
    swept_axes: int = 3  # that a sweep lets take any value
    sweep_share: float = 0.45  # of the wide steps, while the search is stuck

    # Local steps
    local_every: int = 3
    local_every_if_noisy: int = 2
    longest_local_gap: int = 12
    first_radius: float = 0.15
    least_radius: float = 1e-7
    radius_shrinks: float = 0.6
    most_pending_local: int = 2  # from one centre
    pending_radius_factor: float = 0.4  # for each of those
    most_nodes: int = 100
    oversampling: float = 1.2  # nodes for each coefficient of a full quadratic
    node_slack: float = 1e-3
    boundary_margin: float = 0.3  # eps_b of `with_boundary_path`
    least_log_chance: float = -1.0  # of not failing, for which a local step is taken
    safe_chance: float = 0.95  # of meeting noisy constraints, that the incumbent needs
    smoothed_candidates: int = 500

    # Under a time budget
    first_cost_weight: float = 1.5  # above 1, since EI ignores that a cheap result also improves the model
    ample_time: float = 4.0  # times what all trials need, beyond which the weight falls
    least_seconds: float = 0.01  # the overhead of a trial
