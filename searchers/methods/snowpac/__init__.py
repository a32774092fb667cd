"""Mixed-integer SNOWPAC: a trust-region method on quadratic models (snowpac-thesis, chapters 2 to 4).

The symbols, for every module here:

    n       the number of axes
    centre  the best point of the run so far
    rho     the radius: half the side of the box around the centre in which the models are trusted
    s       a step from the centre, in radii, so that the box is at most [-1, 1] on each axis
    nodes   the results near the centre that the models interpolate
    m, m_c  the quadratic models of the objective and of a measured constraint
    r       the ratio of the gain that a trial step brought to the gain that the model predicted
    eps_b   a constraint's margin: a step must satisfy m_c(s) + eps_b |s|^2 <= 0
    row     a result's place in the history
    run     the search from one start point until it has converged, after which another begins

`searcher` holds the iteration. It chooses the `nodes`, which `blending` smooths under noise, and keeps them well spread
by `geometry`. It then proposes a `trial_step`, whose result changes the `radius`. On a `plateau` it searches a wider
box. `state` defines the saved state.
"""
