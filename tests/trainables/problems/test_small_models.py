import numpy as np
import pytest

from thalweg.trainables.problems.benchmark import small_data
from thalweg.trainables.problems.benchmark.small_network import Network, Optimiser, Recipe
from thalweg.trainables.problems.benchmark.small_trees import Boosting, boost


@pytest.mark.parametrize("optimiser", ["sgd", "adam"])
@pytest.mark.parametrize(("data", "activation"), [(small_data.digits, "relu"), (small_data.friedman, "tanh")])
def test_the_network_trains_as_pytorch_does(data, activation, optimiser):
    torch = pytest.importorskip("torch")
    split, rng = data(), np.random.default_rng(0)
    recipe = Recipe(optimiser, "constant", rate=0.01, width=8, layers=2, batch=384, decay=0.05, activation=activation)
    network = Network(split, recipe, rng)
    mask = (rng.random((len(split.x), 8)) > 0.5) * np.float32(2)
    layers = [[torch.tensor(array, requires_grad=True) for array in layer] for layer in network._layers]
    tensors = [tensor for layer in layers for tensor in layer]
    kind, options = (torch.optim.SGD, {"momentum": 0.9}) if optimiser == "sgd" else (torch.optim.AdamW, {})
    theirs, ours = kind(tensors, lr=0.01, weight_decay=0.05, **options), Optimiser(network.weights, recipe)
    for _ in range(5):
        ours.step(network.gradient(split.x, split.y, mask), 0.01)
        hidden, wanted = torch.tensor(split.x), torch.tensor(split.y)
        for matrix, bias in layers[:-1]:
            hidden = getattr(torch, activation)(hidden @ matrix + bias)
        output = (hidden * torch.tensor(mask)) @ layers[-1][0] + layers[-1][1]
        losses = torch.nn.functional
        loss = losses.cross_entropy(output, wanted) if split.has_classes else losses.mse_loss(output, wanted) / 2
        theirs.zero_grad()
        loss.backward()
        theirs.step()
    assert network.weights == pytest.approx(torch.cat([t.detach().ravel() for t in tensors]).numpy(), abs=1e-4)


def test_the_trees_do_about_as_well_as_scikit_learns():
    from sklearn.ensemble import GradientBoostingRegressor

    split = small_data.friedman()
    how = Boosting(rate=0.15, depth=3, l2=1, l1=0, rows=1, columns=1, longest_step=10)
    *_, ours = boost(split, how, 27, np.random.default_rng(0))
    peer = GradientBoostingRegressor(n_estimators=81, learning_rate=0.15, random_state=0).fit(split.x, split.y[:, 0])
    assert ours < 1.2 * np.mean((peer.predict(split.x_valid) - split.y_valid[:, 0]) ** 2)
