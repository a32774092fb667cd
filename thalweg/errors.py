"""The one exception that means "your input is wrong", shared by every layer."""

import difflib
from collections.abc import Iterable

# What Optuna, Ray Tune, Hyperopt, scikit-learn, Ax, SMAC, Keras Tuner and W&B call our keys.
OTHER_WORDS = {
    "budget": "n_trials num_trials trials num_samples max_evals n_iter n_calls max_trials total_trials run_cap count",
    "mode": "direction goal maximize minimize maximise minimise",
    "time_budget": "timeout time_budget_s max_time walltime_limit",
    "workers": "n_jobs n_workers num_workers max_concurrent max_concurrent_trials parallelism",
    "seed": "random_state random_seed rstate",
    "searcher": "sampler search_alg algo algorithm method tuner",
    "scheduler": "pruner early_terminate early_stopping",
    "max_epochs": "max_t max_resource epochs num_epochs n_epochs",
    "output_dir": "storage storage_path local_dir directory log_dir",
    "warm_start": "points_to_evaluate x0 trials_to_evaluate",
    "metric": "monitor objective_name scoring",
    "space": "param_space search_space param_distributions param_grid parameters",
    "name": "study_name experiment_name",
    "progress": "verbose show_progress_bar",
    "cpus_per_trial": "num_cpus resources_per_trial",
    "gpus_per_trial": "num_gpus gpus",
    "min": "minimize minimise",
    "max": "maximize maximise",
    "asha": "hyperband successive_halving median",
    "auto": "bayes bayesopt",
}


class InputError(ValueError):
    """Bad input. The message names the cause and the fix; the command prints it without a traceback.

    Example:
        ```python
        import thalweg as tw

        try:
            tw.load("no-such-run")
        except tw.InputError as error:
            print(error)
        ```
    """


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = sorted(map(str, valid))
    ours = [key for key, words in OTHER_WORDS.items() if key in names and str(name).lower() in words.split()]
    nearest = ours or difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(names[:40]) or 'none'}."
    return InputError(f"Unknown {kind} '{name}'. {hint}")
