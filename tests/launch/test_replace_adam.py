"""`replace_adam`: what it replaces, what it leaves, what it says, and that torch comes back."""

import copy
import gc
import inspect
import itertools
import weakref

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.optim import Adam, AdamW

from support import assert_same, batch, gan_losses, network, players, train, trained, weights
from torch_anchor import EAG, MinimaxAdam, MinimaxAdamW, MinimaxSOAP, replace_adam

TORCHS = torch.optim.Optimizer, Adam, AdamW, torch.optim.RMSprop
CONSTRUCTORS = [kind.__init__ for kind in TORCHS]


@pytest.fixture(autouse=True)
def torch_is_restored():
    yield
    assert [kind.__init__ for kind in TORCHS] == CONSTRUCTORS
    assert type(Adam(network().parameters())) is Adam


def tags(folder):
    return set(EventAccumulator(str(folder)).Reload().Tags()["scalars"])


@pytest.mark.parametrize("theirs, ours", [(Adam, MinimaxAdam), (AdamW, MinimaxAdamW)])
def test_a_name_that_was_imported_earlier_builds_ours(theirs, ours, capsys):
    signature = inspect.signature(theirs)
    with replace_adam(optimizer="adam") as built:
        assert inspect.signature(theirs) == signature
        model, optimizer = trained(lambda params: theirs(params, 0.001, (0.5, 0.9)), 30)
    assert built == [optimizer] and type(optimizer) is ours and isinstance(optimizer, theirs)
    assert_same(weights(model), weights(trained(lambda p: ours(p, 0.001, (0.5, 0.9)), 30)[0]))
    replaced, _player, _steps, outcome, offer = capsys.readouterr().err.splitlines()
    assert "save_average=True saves them" in offer
    assert f"{theirs.__name__} with {ours.__name__} (4 tensors, test_replace_adam.py:" in replaced
    assert outcome.endswith("took 30 steps.")
    plain = theirs(model.parameters())
    plain.load_state_dict(optimizer.state_dict())
    train(model, plain, 1)
    assert plain.state_dict()["state"][0]["step"] == 31


def test_groups_with_iterators_and_names_reach_it_whole():
    model = network()
    with replace_adam(optimizer="adam", average=False):
        groups = [{"params": model[i].named_parameters(), "lr": i + 1.0} for i in (0, 2)]
        optimizer = Adam(params=iter(groups))
    assert [g is given for g, given in zip(optimizer.param_groups, groups, strict=True)] == [1, 1]
    assert groups[1]["param_names"] == ["weight", "bias"] and groups[1]["average"] is False


def test_a_script_may_resize_a_weight_together_with_adams_moments():
    with replace_adam(optimizer="adam"):
        optimizer = Adam([torch.zeros(3)], lr=0.1)
    params = optimizer.param_groups[0]["params"]
    for step in range(60):
        params[0].grad = params[0] - 1
        optimizer.step()
        if step == 9:
            entry = optimizer.state.pop(params[0])
            entry |= {name: entry[name].repeat(2) for name in ("exp_avg", "exp_avg_sq")}
            params[0] = params[0].repeat(2)
            optimizer.state[params[0]] = entry
    optimizer.eval()
    torch.testing.assert_close(params[0], torch.ones(6), atol=0.1, rtol=0)


class Clipped(Adam):
    pass


class Foreign(torch.optim.Optimizer):
    def __init__(self, params):
        super().__init__(params, {})

    def step(self):
        pass


@pytest.mark.parametrize(
    "make, kind, reason",
    [
        (Clipped, Clipped, "a subclass"),
        (Foreign, Foreign, "comes from test_replace_adam"),
        (torch.optim.RMSprop, torch.optim.RMSprop, "neither Adam nor AdamW"),
        (lambda params: EAG(params, 0.1), EAG, "torch_anchor's already"),
        (MinimaxAdamW, MinimaxAdamW, "torch_anchor's already"),
        (lambda params: AdamW(params, differentiable=True), AdamW, "differentiable=True"),
    ],
)
def test_what_is_left_alone_is_named_with_the_reason(make, kind, reason, capsys):
    with replace_adam(optimizer="adam") as built:
        optimizer = make(network().parameters())
    assert type(optimizer) is kind and not built and len(optimizer.param_groups[0]["params"]) == 4
    left, conclusion = capsys.readouterr().err.splitlines()
    assert f"Left {kind.__name__} alone" in left and reason in left
    assert "Replaced nothing" in conclusion


@pytest.mark.parametrize("held", [list, iter, lambda groups: dict(enumerate(groups)).values()])
def test_a_group_that_ours_refuses_leaves_no_trace_in_the_others(held):
    def groups():
        first, _, last = network()
        return held([{"params": first.parameters()}, {"params": last.parameters(), "rho": 1}])

    with replace_adam(optimizer="adam"):
        optimizer = Adam(groups())
    assert_same(optimizer.state_dict(), Adam(groups()).state_dict())


def test_a_mistake_gets_torchs_own_error_and_torch_comes_back(capsys):
    with pytest.raises(ValueError, match="Invalid learning rate"), replace_adam(optimizer="adam"):
        Adam(network().parameters(), lr=-1)
    with pytest.raises(TypeError, match="beta"), replace_adam(optimizer="adam"):
        Adam(network().parameters(), beta=1)
    assert "no torch optimizer was built" in capsys.readouterr().err


def test_blocks_nest_and_copies_keep_their_class():
    plain = Adam(network().parameters())
    with replace_adam(optimizer="adam") as outer:
        with replace_adam(optimizer="adam") as inner:
            first = Adam(network().parameters())
        second = Adam(network().parameters())
        assert type(copy.deepcopy(plain)) is Adam
    assert (inner, outer) == ([first], [second])


def test_the_report_follows_a_load_and_keeps_no_model_alive(capsys):
    with replace_adam(optimizer="adam") as built:
        model, optimizer = trained(Adam, 3)
        optimizer.load_state_dict(optimizer.state_dict())
        weight = weakref.ref(train(model, optimizer, 2)[0].weight)
        del model, optimizer, built[0]
        gc.collect(), gc.collect()
        assert weight() is None
    assert "took 5 steps" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options, message",
    [
        ({"average_folder": __file__}, "a folder of their own"),
        ({"average": "no"}, "True or False"),
        ({"optimizer": "SOAP"}, "'adam' or 'soap'"),
        ({"adam_units": True, "keep_adam": True, "monitor": "log"}, "step's options out"),
        ({"step_scale": -1}, "zero or more"),
        ({"save_average": True, "average": False}, "Leave it on"),
        ({"keep_adam": True, "monitor": "log", "save_average": True}, "one of the two"),
        ({"leave": [None]}, "its number or its line"),
        ({"generator": 1, "discriminator": "1"}, "named twice"),
        ({"monitor": 3}, "path of a folder"),
        ({"monitor": __file__ + "/log"}, "is no folder"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message), replace_adam(**options):
        pass


def play(pair, optimizers, steps):
    for index in range(steps):
        for side, optimizer in enumerate(optimizers):
            optimizer.zero_grad()
            gan_losses(*pair, batch(index))[side].backward()
            optimizer.step()
    return weights(nn.ModuleList(pair))


@pytest.mark.parametrize("keep_adam", [False, True])
def test_the_monitor_names_the_players_and_changes_nothing(keep_adam, tmp_path):
    def run(kind, g=(), d=()):
        netG, netD = players()
        kind(netD.parameters())  # thrown away, as before a resume
        opt_d, opt_g = kind(netD.parameters(), **dict(d)), kind(netG.parameters(), **dict(g))
        return play((netG, netD), (opt_g, opt_d), 60)

    with replace_adam(optimizer="adam", monitor=tmp_path, keep_adam=keep_adam):
        watched = run(Adam)
        run(Adam)
    named = {"player": "generator"}, {"player": "discriminator"}
    assert_same(watched, run(Adam) if keep_adam else run(MinimaxAdam, *named))
    for folder in (tmp_path, tmp_path / "game_2"):
        assert {"operator/norm_squared/netG", "operator/norm_squared/netD"} < tags(folder)


def test_an_optimizer_without_an_lr_is_watched_too(tmp_path):
    with replace_adam(monitor=tmp_path):
        trained(Foreign, 2)
    assert "operator/norm_squared" in tags(tmp_path)


def test_networks_that_share_an_optimizer_are_known_by_their_class(capsys):
    class PeriodDiscriminator(nn.Linear):
        pass

    mpd, msd = PeriodDiscriminator(2, 1), nn.Linear(2, 1)
    with replace_adam(optimizer="adam"):
        AdamW(itertools.chain(mpd.parameters(), msd.parameters()))
    assert "(PeriodDiscriminator, 4 tensors" in capsys.readouterr().err


def test_no_winner_is_named_among_players_without_names(tmp_path, capsys):
    torch.manual_seed(0)
    points = torch.randn(2, 20).unbind()
    with replace_adam(monitor=tmp_path, keep_adam=True):
        optimizers = [torch.optim.SGD([point], 0.05) for point in points]
        for step in range(500):
            for point, optimizer in zip(points, optimizers, strict=True):
                is_faded = point is points[1] and step > 150
                point.grad = (point + torch.randn(20)) * (1e-3 if is_faded else 1)
                optimizer.step()
    assert "Unclear: the gradient of the optimizer_2" in capsys.readouterr().err


@pytest.mark.peers
@pytest.mark.filterwarnings("ignore")
def test_ctgan(tmp_path, capsys):
    import pandas
    from ctgan import CTGAN

    random = np.random.default_rng(0)
    table = pandas.DataFrame({"x": random.normal(size=100), "c": random.choice(["a", "b"], 100)})
    model = CTGAN(8, (8,), (8,), batch_size=20, epochs=3, enable_gpu=False)
    with replace_adam(monitor=tmp_path) as built:
        model.fit(table, ["c"])
    assert [optimizer.param_groups[0]["iteration"] for optimizer in built] == [15, 15]
    assert {"operator/norm_squared/_generator", "operator/norm_squared/discriminator"} < tags(
        tmp_path
    )
    assert capsys.readouterr().err.count("ctgan.py:") == 6
    built[0].eval()
    assert np.isfinite(model.sample(20)["x"]).all()


@pytest.mark.peers
@pytest.mark.filterwarnings("ignore")
def test_fairlearn(tmp_path):
    from fairlearn.adversarial import AdversarialFairnessClassifier

    features = np.random.default_rng(0).normal(size=(200, 3))
    labels, group = (features[:, :2] > 0).astype(int).T
    networks = {"predictor_model": [8, "relu"], "adversary_model": [3, "relu"]}
    model = AdversarialFairnessClassifier(
        backend="torch", learning_rate=0.02, batch_size=50, epochs=20, random_state=0, **networks
    )
    with replace_adam(monitor=tmp_path) as built:
        model.fit(features, labels, sensitive_features=group)
    assert [type(optimizer) for optimizer in built] == [MinimaxSOAP] * 2
    assert {
        "operator/norm_squared/predictor_model",
        "operator/norm_squared/adversary_model",
    } < tags(tmp_path)
    assert (model.predict(features) == labels).mean() > 0.8


def test_a_rebuilt_optimizer_stays_in_its_game_and_a_new_player_begins_another(tmp_path, capsys):
    netG, netD = players()
    with replace_adam(monitor=tmp_path, keep_adam=True):
        train(netG, Adam(netG.parameters()), 5)  # a pretraining
        opt_d = Adam(netD.parameters())
        for _ in range(2):
            play((netG, netD), (Adam(netG.parameters()), opt_d), 150)
    said = [line for line in capsys.readouterr().err.splitlines() if "[Monitor" in line]
    assert len(said) == 2 and "Too short" in said[0] and "Too short" not in said[1]
    assert "takes no steps" not in said[1] and not (tmp_path / "game_3").exists()
