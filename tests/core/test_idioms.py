"""What scripts do to torch's Adam, and to weights: every class survives it."""

import functools
import gc
import inspect
import json
import pickle
import re
import weakref
from itertools import permutations

import pytest
import torch
from torch import nn

import torch_anchor
from support import (
    EVERYTHING,
    assert_same,
    every_class_and_minimax,
    every_variant_and_minimax,
    network,
    train,
    trained,
    weights,
)
from torch_anchor import AnchoredAdam, MinimaxAdam, replace_adam

ADAMS = {name: make for name, make in EVERYTHING.items() if "Adam" in make.func.__name__}
every_adam = pytest.mark.parametrize("make", ADAMS.values(), ids=ADAMS)


def steps(optimizer, count, between=lambda: None):
    for _ in range(count):
        for param in (param for group in optimizer.param_groups for param in group["params"]):
            param.grad = torch.randn_like(param)
        optimizer.step()
        between()


@every_variant_and_minimax
def test_a_lazy_layer_waits_until_it_is_used(make):
    model, head = network(), nn.LazyLinear(2)
    optimizer = make([*head.parameters(), *model.parameters()])
    train(model, optimizer, 12)
    optimizer.eval().train().load_state_dict(optimizer.state_dict())
    head(torch.ones(2))
    before = weights(head)
    train(nn.Sequential(model, head), optimizer, 12)
    assert 0 < (head.weight - before[0]).abs().max() < 1


@every_class_and_minimax
def test_a_group_that_is_appended_by_hand_trains_like_one_that_is_added(make):
    def run(add):
        model = network()
        optimizer = make(model[0].parameters())
        train(model, optimizer, 12)
        add(optimizer, {**optimizer.defaults, "params": list(model[2].parameters())})
        optimizer.eval().train().load_state_dict(optimizer.state_dict())
        return weights(train(model, optimizer, 12))

    by_hand = run(lambda optimizer, group: optimizer.param_groups.append({**group, "ancor": 1}))
    assert_same(by_hand, run(lambda optimizer, group: optimizer.add_param_group(group)))


@every_adam
def test_an_adam_ignores_the_keys_of_sgd_and_is_rebuilt_from_its_defaults(make):
    _, optimizer = trained(make, 3)
    optimizer.add_param_group({"params": [torch.ones(1)], "momentum": 0.9, "nesterov": True})
    defaults = dict(optimizer.defaults)
    if type(optimizer).__name__.endswith("W"):  # as torch's AdamW, it does not take its own
        del defaults["decoupled_weight_decay"]
    assert type(optimizer)(network().parameters(), **defaults).defaults == optimizer.defaults


def test_a_replaced_adam_takes_any_key_and_its_own_defaults():
    with replace_adam():
        _, optimizer = trained(torch.optim.Adam, 3)
        optimizer.add_param_group({"params": [torch.ones(1)], "beta": 0.9, "learning_rate": 1})
        twin = torch.optim.Adam(network().parameters(), **optimizer.defaults)
    assert type(twin) is torch_anchor.MinimaxSOAP and twin.defaults == optimizer.defaults


@every_variant_and_minimax
@pytest.mark.parametrize("indent", [None, 2])
def test_the_groups_can_be_logged_as_json(make, indent):
    _, optimizer = trained(make, 30)
    (live,), (saved,) = optimizer.param_groups, optimizer.state_dict()["param_groups"]
    given = {name: value for name, value in live.items() if name not in ("params", "constraint")}
    logged = json.loads(json.dumps(given, indent=indent))
    for name in {"averaged"} & logged.keys():
        assert logged[name] == list(saved[name])


@every_class_and_minimax
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_parameter_that_is_replaced_is_let_go(make, dtype):
    optimizer, old = make([nn.Parameter(torch.ones(20, 3, dtype=dtype))]), []
    params = optimizer.param_groups[0]["params"]
    for _ in range(9):
        steps(optimizer, 6)
        entry, grows = optimizer.state.pop(params[0]), "Adam" in make.func.__name__
        for name in ("exp_avg", "exp_avg_sq") * grows:  # as Gaussian splatting densifies
            entry[name] = torch.cat([entry[name], entry[name][:9]])
        old.append(weakref.ref(params[0]))
        params[0] = nn.Parameter(torch.cat([params[0].data, params[0].data[: 9 * grows]]))
        optimizer.state[params[0]] = entry
    steps(optimizer, 6)
    optimizer.eval()
    gc.collect()
    assert [ref() for ref in old] == [None] * 9 and params[0].isfinite().all()


@every_variant_and_minimax
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_mask_on_16_bit_weights_survives_eval_and_train(make, dtype):
    torch.manual_seed(0)
    weight, mask = (0.1 * torch.randn(30, 30)).to(dtype), torch.rand(30, 30) > 0.5
    optimizer = make([weight])
    steps(optimizer, 24, lambda: weight.data.mul_(mask))
    before = weight.clone()
    optimizer.eval().train()
    assert_same(weight.view(torch.int16), before.view(torch.int16))


@pytest.mark.parametrize("make", [MinimaxAdam, functools.partial(AnchoredAdam, push=0.0)])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_loaded_16_bit_weights_do_not_inherit_the_old_remainder(make, dtype):
    torch.manual_seed(0)
    weight = (8 * torch.randn(30, 30)).to(dtype)
    optimizer = make([weight], 1e-3)
    steps(optimizer, 20)
    optimizer.param_groups[0]["lr"] = 0.0
    steps(optimizer, 100)  # until nothing is left of the look-ahead
    loaded = weight.data.copy_(0.02 * torch.randn(30, 30)).clone()
    steps(optimizer, 1)
    assert_same(weight, loaded)


@pytest.mark.parametrize(
    "name", ["MinimaxAdam", "Minimax-ema", "AnchoredAdam", "Adam-none", "user's"]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_infinite_entry_stays_as_it_is_and_harms_no_other(name, dtype):
    def run(value):
        weight = torch.linspace(-1, 1, 16).to(dtype)
        weight[5], seen = value, []
        optimizer = EVERYTHING[name]([weight])
        for index in range(60):
            weight.grad = torch.arange(index, index + 16).sin().to(dtype) * (torch.arange(16) != 5)
            optimizer.step()
        for switch in (optimizer.eval, optimizer.train):
            seen.append(switch() and weight.clone())
            assert weight[5] == value
        return torch.stack(seen).index_fill_(1, torch.tensor(5), 0)

    assert_same(run(-torch.inf), run(0.0))


def shared_run(make, steps, lr=0.02, ratio=1):
    """As in InfoGAN, a second optimizer moves the first one's weights and a head of its own."""
    model, head = network(), nn.Linear(2, 2)
    both = nn.Sequential(model, head)
    optimizers = make(model.parameters(), lr=lr), make(both.parameters(), lr=lr * ratio)
    for index in range(steps):
        for net, optimizer in zip((model, both), optimizers, strict=True):
            train(net, optimizer, 1, start=index)
    return both, optimizers


@pytest.mark.parametrize("ratio", [0.05, 1, 20])
def test_two_optimizers_on_the_same_weights_keep_their_averages(ratio):
    model, optimizers = shared_run(MinimaxAdam, 300, 1e-3, ratio)
    assert [optimizer.param_groups[0]["averaged"][0] > 38 for optimizer in optimizers] == [True] * 2
    last = weights(model)
    for optimizer in optimizers:
        optimizer.eval()
    assert not any(map(torch.equal, weights(model), last))
    for param in model.parameters():  # a real load is still told from the other's steps
        optimizers[0].train()
        param.data.normal_(std=3)
    train(model[0], optimizers[0], 1)
    assert optimizers[0].param_groups[0]["averaged"][1] == 1


@every_class_and_minimax
def test_two_optimizers_give_the_training_weights_back_in_any_order(make):
    model, optimizers = shared_run(make, 23)
    last = weights(model)
    for shown in permutations(optimizers):
        for returning in (shown, shown[::-1], shown[:1], shown[1:]):
            for optimizer in shown:
                optimizer.eval()
            for optimizer in returning:
                optimizer.train()
            assert_same(weights(model), last)


@every_class_and_minimax
def test_a_new_optimizer_goes_on_from_the_weights_that_an_old_one_shows(make):
    model, old = trained(make, 23)
    twin = network()
    twin.load_state_dict(old.eval() and model.state_dict())
    runs = (weights(train(net, make(net.parameters()), 7)) for net in (model, twin))
    assert_same(*runs)


def test_the_source_of_every_public_name_can_be_shown():
    for name in torch_anchor.__all__:
        if callable(value := getattr(torch_anchor, name)):
            assert re.search(rf"(class|def) {name}\b", inspect.getsource(value))


@every_variant_and_minimax
def test_a_pickle_holds_each_tensor_once(make):
    params = [torch.zeros(16, 16) for _ in range(30)]
    optimizer = make(params)
    for param in params:
        param.grad = torch.ones_like(param)
    optimizer.step()
    tensors = [tensor for entry in optimizer.state.values() for tensor in entry.values()]
    limit = sum(tensor.nbytes + 600 for tensor in tensors + params) + 5000
    assert len(pickle.dumps(optimizer)) < limit > len(pickle.dumps(optimizer.state_dict()))
