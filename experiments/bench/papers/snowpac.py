"""The claims of the SNOWPAC thesis (Ravi, 2019), chapters 6 and 7."""

import numpy as np

from thalweg.experiments.bench.harness.suites import SUITES
from thalweg.experiments.bench.papers.claim import Claim, Finding, listed
from thalweg.experiments.bench.papers.lab import Lab
from thalweg.experiments.bench.papers.trainings import Task, described, lowest, winners_errors
from thalweg.experiments.bench.quality import main_job
from thalweg.searchers.space.parameters import Array

TITLE = "SNOWPAC thesis"

NAMES = ("snowpac", "pysot", "nomad", "tpe")
ENTRANTS = ("snowpac:raw_radius=3", *NAMES[1:])  # the radius of section 6.2.1
MLP = Task("6mlp", "mnist", {"train_size": 1000, "validation_size": 1000}, budget=40, seeds=3)


def _profile_heights(lab: Lab, noisy: bool) -> Array:
    """The mean height of each data profile, at both of the thesis's tolerances and up to 9 (n + 1) evaluations."""
    problems = [name for name in SUITES["thesis"].problems if name.startswith("noisy") == noisy]
    standings = lab.race("thesis", ENTRANTS, seeds=3, budget=100, problems=problems)
    profiles = [standings.data_profile(tolerance, np.arange(1, 10)) for tolerance in (0.1, 0.01)]
    return np.mean(profiles, axis=(0, 2))


def _profiles(lab: Lab) -> Finding:
    heights = _profile_heights(lab, noisy=False)
    return Finding(f"Mean height: {listed(NAMES, heights, '.2f')}", bool(heights[0] > heights[1:].max()))


def _noisy_profiles(lab: Lab) -> Finding:
    heights = _profile_heights(lab, noisy=True)
    held = heights[0] >= heights[1] - 0.05 and heights[0] > heights[2:].max()
    return Finding(f"Mean height: {listed(NAMES, heights, '.2f')}", bool(held))


def _blending(lab: Lab) -> Finding:
    standings = lab.race("noisy_spheres", ("snowpac", "snowpac:blend=false"), seeds=3, budget=100)
    blended, raw = (
        np.mean([run["winner"] - run["minimum"] for seeds in problems for run in seeds]) for problems in standings.runs
    )
    return Finding(
        f"The winner's mean regret is {blended:.2g} with blending and {raw:.2g} without", bool(blended < raw)
    )


def _mlp(lab: Lab) -> Finding:
    from thalweg.trainables.networks.trainable import Mlp

    errors = {"snowpac": winners_errors(lab, Mlp, MLP, "snowpac", raw_radius=70)}  # table C.9
    errors |= {name: winners_errors(lab, Mlp, MLP, name) for name in ("hord_isp", "tpe")}
    return Finding(described(errors), lowest(errors) == "snowpac")


def _cnn(lab: Lab) -> Finding:
    def error_of(name: str, seed: int) -> float:
        record = main_job.finished_run(name, seed, main_job.TRAININGS, lab.data_dir, lab.folder)
        return main_job.best_within(record, main_job.TRAININGS)

    errors = {name: [error_of(name, seed) for seed in range(main_job.SEEDS)] for name in ("snowpac", "hord_isp", "tpe")}
    return Finding(described(errors), max(errors, key=lambda name: np.mean(errors[name])) == "tpe")


def _step_time(lab: Lab) -> Finding:
    names = ("snowpac", "hord", "tpe", "spearmint")
    times = lab.race("thesis", names, seeds=1, budget=60, problems=["sphere6"]).milliseconds()
    return Finding(
        f"Milliseconds: {listed(names, times, '.3g')}", bool(times.argmin() == 0 and times[-1] >= 100 * times[0])
    )


CLAIMS = (
    Claim(
        "profiles",
        "SNOWPAC has the best data profile on mixed-integer functions",
        "Ahead of pySOT, NOMAD, TPE and SMAC (figure 6.5)",
        "All 10 functions, 100 evaluations, 3 seeds, no SMAC",
        "Its profile is the highest on average",
        _profiles,
    ),
    Claim(
        "noisy_profiles",
        "On noisy spheres it is level with pySOT and ahead of the rest",
        "Figure 6.6",
        "All 5 spheres, 100 evaluations, 3 seeds, no SMAC",
        "It is at most 0.05 below pySOT, and above the others",
        _noisy_profiles,
    ),
    Claim(
        "blending",
        "Blending with a Gaussian process counters noise",
        "The noise falls as the search goes on (figure 7.6)",
        "5 spheres with noise of deviation 0.5, 100 evaluations, 3 seeds",
        "The regret is lower with blending",
        _blending,
    ),
    Claim(
        "mlp",
        "It finds the lowest validation error for 6-MLP",
        "In percent: SNOWPAC 1.72, HORD-ISP 1.88, TPE 2.00 (table 7.1)",
        "1,000 of MNIST's images, 40 evaluations, 3 seeds",
        "Its mean is the lowest",
        _mlp,
    ),
    Claim(
        "cnn",
        "On 19-CNN, it and HORD-ISP find lower validation errors than TPE",
        "In percent: SNOWPAC 20.65, HORD-ISP 19.6, TPE 24.77 (table 7.1)",
        "The main job at its default scale for a CPU, 60 evaluations, 3 seeds",
        "Both means are below TPE's",
        _cnn,
    ),
    Claim(
        "step_time",
        "In six dimensions its step is the cheapest, and far cheaper than Spearmint's",
        "Milliseconds: SNOWPAC 16, HORD 328, TPE 39, Spearmint 136,299 (table 7.4)",
        "A sphere, 60 evaluations, 1 seed",
        "It is the cheapest, and 100 times cheaper than spearmint",
        _step_time,
    ),
)
