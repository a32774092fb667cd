from ray import tune

import thalweg as tw


def train(config):
    tune.report({"loss": (config["lr"] - 0.1) ** 2 + config["model"]["layers"]})


space = {"lr": tune.loguniform(1e-4, 1), "model": {"layers": tune.randint(1, 5)}}
tuning = tune.TuneConfig(search_alg=tw.TuneSearcher(), metric="loss", mode="min", num_samples=15, reuse_actors=True)
print(tune.Tuner(train, param_space=space, tune_config=tuning).fit().get_best_result().config)
