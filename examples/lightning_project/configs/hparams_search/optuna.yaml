# @package _global_
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    _target_: hydra_plugins.hydra_optuna_sweeper.optuna_sweeper.OptunaSweeper
    storage: null
    study_name: null
    n_jobs: 1
    n_trials: 20
    direction: maximize
    sampler:
      _target_: optuna.samplers.TPESampler
      seed: 7
      n_startup_trials: 10
    params:
      model.optimizer.lr: tag(log, interval(0.0001, 0.1))
      model.hidden: choice(16, 64, 256)
      data.batch_size: choice(32, 64, 128)
