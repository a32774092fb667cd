import copy
import io

import numpy as np
import psutil
import pytest
import torch
import torchvision
from torch import nn

from thalweg.experiments.config.compose import Setting, compose
from thalweg.experiments.config.problem import problem_from, settle
from thalweg.trainables.data import cache, sources
from thalweg.trainables.evaluation import Goal, Job
from thalweg.trainables.networks import loop, models, quantised, settings
from thalweg.trainables.networks.trainable import Cnn, Mlp
from thalweg.trainables.workers.host import Host

THESIS = [f"{name}{kind}" for name in ("6mlp", "8cnn", "15cnn", "19cnn") for kind in ("", "_scaled")]


@pytest.fixture(scope="module")
def digits(tmp_path_factory):
    return sources.prepare("digits", tmp_path_factory.mktemp("none"))


def host_for(experiment, **keys):
    problem = problem_from(compose([Setting("experiment", experiment), Setting("data", "digits"), *keys.items()]))
    settle(problem, has_gpu=False)
    return problem.space, Host(problem.trainable, Goal(), None)


def live_values(network, initial):
    """Every setting, from the objects that trained. `initial` is the model before its first step."""
    model, group = network.model, network.optimiser.param_groups[0]
    assert group["dampening"] == group["momentum"]
    values = {
        "lr": network.optimiser.defaults["lr"],
        "momentum": group["momentum"],
        "weight_decay": group["weight_decay"],
    }
    values |= {"epochs": network.plan.epochs, "batch_size": network.plan.batch_size, "lr_decay": network.plan.lr_decay}
    if isinstance(network, Mlp):
        weights = torch.cat([parameter.flatten() for parameter in initial.parameters()]).detach()
        return values | {"hidden": model[1].out_features, "init_mean": weights, "init_std": weights}
    for name in ("conv1", "conv2", "fc1", "fc2"):
        values[name] = len(getattr(model, name).weight)
        values[f"std_{name}"] = getattr(initial, name).weight.detach()
        values[f"dropout_{name}"] = getattr(model, f"dropout_{name}").p
    return values | {f"leak_{name}": getattr(model, f"leak_{name}").negative_slope for name in ("fc1", "fc2")}


@pytest.mark.parametrize("experiment", THESIS)
def test_every_tuned_value_reaches_the_live_model_also_on_a_reused_worker(experiment, monkeypatch):
    space, host = host_for(
        experiment, train_size=32, validation_size=16, **({} if "mlp" in experiment else {"epochs": 1})
    )
    initial, train = [], loop.train
    monkeypatch.setattr(loop, "train", lambda model, *rest: initial.append(copy.deepcopy(model)) or train(model, *rest))
    scalings = {"log2": lambda v: 2**v, "log10": lambda v: 10**v, "tenths": lambda v: v / 10, "fives": lambda v: 5 * v}
    for params in (space.start(), space.decode(np.random.default_rng(0).uniform(0.3, 0.7, space.dim))):
        assert host.run(Job(0, 0, params, 0)).status == "complete"
        live = live_values(host.trainable, initial[-1])
        for name, value in params.items():
            prefix, _, rest = name.partition("_")
            name, value = (rest, scalings[prefix](value)) if prefix in scalings else (name, value)
            if not torch.is_tensor(found := live[name]):
                assert found == pytest.approx(value), name
            else:  # a sample of the distribution, to within four standard errors
                estimate = found.mean() if name == "init_mean" else found.std()
                assert abs(estimate - value) < 4 * found.std() / found.numel() ** 0.5, name


def test_the_start_networks_have_the_published_sizes():
    def size(model):
        return sum(parameter.numel() for parameter in model.parameters())

    start = settings.resolve("Cnn", {})
    (mnist, cost), (cifar, _) = models.cnn((1, 28, 28), start, 10), models.cnn((3, 32, 32), start, 10)
    assert (size(models.mlp(784, [50], 10)), size(mnist), size(cifar)) == (39_760, 188_946, 190_546)
    assert cost == 24 * 24 * 25 * 32 + 6 * 6 * 9 * 32 * 64 + 576 * 200 + 200 * 256 + 2560


def test_relu_last_gives_the_published_block():
    model, x = (
        models.cnn((1, 28, 28), settings.resolve("Cnn", {"dropout_conv1": 0.4}), 10)[0],
        torch.randn(2, 32, 24, 24),
    )
    model.dropout_conv1(x)
    torch.manual_seed(0)
    ours = model.relu1(model.pool1(model.dropout_conv1(x)))
    torch.manual_seed(0)
    torch.testing.assert_close(ours, model.pool1(model.dropout_conv1(x.relu())))


def test_pooled_dropout_has_the_right_rate_and_fresh_masks():
    torch.manual_seed(0)
    dropout, ones = models.PooledDropout(0.3), torch.ones(16, 8, 24, 24).to(memory_format=torch.channels_last)
    first, second = dropout(ones), dropout(ones)
    assert first.mean().item() == pytest.approx(1, abs=0.01)
    assert ((first == 0) & (second == 0)).float().mean().item() == pytest.approx(0.09, abs=0.005)
    assert dropout.eval()(ones) is ones


def test_the_loop_follows_equation_5_7_with_decay_by_batch(digits):
    network = Mlp(digits, epochs=1, train_size=96)
    network.prepare()
    chosen = settings.resolve("Mlp", {"lr": 0.2, "momentum": 0.8, "weight_decay": 0.01})
    network.model = network.build(chosen)
    reference, velocities = copy.deepcopy(network.model), {}
    list(loop.train(network.model, network.optimiser_for(chosen), network.data, loop.Plan(1, 32, lr_decay=0.5)))
    for step, (x, y) in enumerate(zip(*(part.split(32) for part in network.data.train), strict=True)):
        reference.zero_grad()
        nn.functional.cross_entropy(reference(network.data.inputs(x)), y).backward()
        for name, p in reference.named_parameters():
            gradient = p.grad + 0.01 * p.data
            velocities[name] = 0.8 * velocities[name] + 0.2 * gradient if step else gradient
            p.data -= 0.2 / (1 + 0.5 * step) * velocities[name]
    torch.testing.assert_close(network.model.state_dict(), reference.state_dict())


def test_it_learns_repeats_by_seed_and_scores_its_saved_weights():
    _, host = host_for("8cnn", epochs=4)
    params = {"conv1": 16, "conv2": 16, "batch_size": 32, "std_fc1": 0.1, "std_fc2": 0.1}
    first, again, other = (host.run(Job(0, 0, params, seed, to_beat=100.0)) for seed in (1, 1, 2))
    assert first.value < 10 and len(first.curve) == 4 and first.curve == again.curve != other.curve
    assert host.run(Job(0, 0, params, 1, scoring=True, weights=first.weights)).metrics["test_error"] < 10
    assert host.run(Job(0, 0, params, 1, to_beat=0.0)).weights is None


def test_a_diverged_training_stops_at_once_at_chance_level():
    _, host = host_for("6mlp")
    outcome = host.run(Job(0, 0, {"epochs": 10**6, "lr": 1e9}, 0))
    assert (outcome.value, outcome.metrics, outcome.curve) == (90.0, {"diverged": 1}, [])


def test_workers_train_from_the_caches_own_pages(digits):
    network = Cnn(digits)
    network.prepare()
    address, path = network.data.train.x.data_ptr(), str(cache.cache_root() / digits / "x.npy")
    ranges = [m.addr.split("-") for m in psutil.Process().memory_maps(grouped=False) if m.path == path]
    assert any(int(low, 16) <= address < int(high, 16) for low, high in ranges)


def test_every_corner_of_the_constrained_space_builds_and_is_measured():
    space, host = host_for("8cnn_constrained", epochs=1, train_size=16, validation_size=8)
    small, large = (host.run(Job(0, 0, space.decode(np.full(space.dim, u)), 0)) for u in (0.0, 1.0))
    assert (
        small.constraints[0] < 0 < large.constraints[0] == pytest.approx(np.log(large.metrics["multiply_adds"] / 6e5))
    )


def test_quantisation_has_the_right_levels_and_a_straight_through_gradient():
    x = torch.linspace(-1, 2, 100, requires_grad=True)
    rounded = quantised.quantise(x, torch.tensor(-1.0), torch.tensor(2.0), 2)
    rounded.sum().backward()
    assert rounded.unique().tolist() == [-1, 0, 1, 2] and (x.grad == 1).all()


def test_all_41_widths_reach_the_resnet_and_it_is_pretrained_once(monkeypatch):
    keys = {"epochs": 1, "train_size": 128, "trainable.width": 4, "trainable.pretrain_epochs": 1}
    host_for("quantization", **keys)
    monkeypatch.setattr(quantised.QuantisedResNet, "_pretrain", None)
    _, host = host_for("quantization", **keys)
    bits = [2 + k % 7 for k in range(41)]
    assert host.run(Job(0, 0, {"bits": bits}, 0)).status == "complete"
    layers = [module for module in host.trainable.model.modules() if isinstance(module, quantised.Quantised)]
    assert [layer.weight_bits for layer in layers] + [layer.input_bits for layer in layers[1:]] == bits


def test_at_full_width_the_blocks_have_the_shapes_of_torchvisions_resnet18():
    with torch.device("meta"):
        ours, theirs = quantised.resnet18(3, 64, 10, 1), torchvision.models.resnet18(num_classes=10)
    assert [p.shape for p in ours.parameters()][1:] == [p.shape for p in theirs.parameters()][1:]


def test_weights_saved_under_the_first_releases_names_still_load():
    saved = io.BytesIO()
    names = ["4.body.0.0.layer.weight", "4.body.0.1.bias", "4.body.2.0.input_top", "4.body.2.1.running_var"]
    torch.save(dict.fromkeys([*names, "4.shortcut.0.layer.weight", "0.1.bias"], torch.zeros(1)), saved)
    read = quantised.QuantisedResNet("").read_weights(saved.getvalue())
    assert len(read) == 6 and read.keys() <= quantised.resnet18(3, 4, 10, 1).state_dict().keys()


@pytest.mark.parametrize(("channels", "side"), [(4, 32), (6, 7), (16, 8)])
def test_a_shortcut_has_the_values_and_gradients_of_a_strided_convolution(channels, side):
    torch.manual_seed(0)
    plain = torch.nn.Conv2d(channels, 2 * channels, 1, stride=2, bias=False).double()
    ours = quantised.Quantised(copy.deepcopy(plain).float()).to(memory_format=torch.channels_last)
    x = torch.randn(32, channels, side, side)
    got, expected = ours(x.contiguous(memory_format=torch.channels_last)), plain(x.double())
    (got.square().mean() + expected.square().mean()).backward()
    assert torch.allclose(got.double(), expected, atol=1e-5)
    assert torch.allclose(ours.layer.weight.grad.double(), plain.weight.grad, atol=1e-5)
