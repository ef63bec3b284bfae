"""MinimaxSOAP's rule, its options, and the checkpoints that it continues from."""

import copy
import functools

import pytest
import torch
from torch import nn

from support import STORED, assert_same, network, plain_soap, snapshot, train, trained, weights
from torch_anchor import (
    AnchoredAdam,
    MinimaxAdam,
    MinimaxSOAP,
    SaddleOperator,
    adam_state_dict,
    problems,
)
from torch_anchor._soap.rule import VERSIONS

SHAPES = {
    "linear": (12, 20),
    "blocks": (128, 96),
    "prime widths": (67, 131),
    "conv1d": (10, 16, 5),
    "conv2d": (16, 80, 3, 3),
    "conv3d": (6, 8, 3, 2, 2),
    "first conv": (16, 3, 4, 4),
    "depthwise": (12, 1, 3, 3),
    "long kernel": (20, 20, 70),
    "embedding": (300, 8),
    "one output": (1, 40),
    "gain": (9, 1, 1),
    "bias": (7,),
    "scalar": (),
}
ROLES = {
    "generator": {"first": 0.14, "anchor": "none"},
    "discriminator": {"first": 0.1, "anchor": "first"},
    None: {"first": 0.1, "anchor": "moving"},
}
CLOSE = {"rtol": 1e-7, "atol": 1e-9}


def problem(shape, steps=20, seed=0):
    """First weights, and gradients whose entries have different sizes."""
    torch.manual_seed(seed)
    first, scale = 0.1 * torch.randn(shape).double(), torch.rand(shape).double()
    return first, [scale * torch.randn(shape).double() for _ in range(steps)]


def stepped(problems, **options):
    params = [first.clone() for first, _ in problems]
    optimizer = MinimaxSOAP(params, **options)
    for grads in zip(*(grads for _, grads in problems), strict=True):
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad.clone()
        optimizer.step()
        assert_same([param.grad for param in params], grads)
    return params, optimizer


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("copies", [1, 3])
def test_every_shape_follows_the_printed_rule(shape, copies):
    given = [problem(shape, 8, seed) for seed in range(copies)]
    found, _ = stepped(given, player="discriminator")
    wanted = [plain_soap.run(*each, **ROLES["discriminator"]) for each in given]
    torch.testing.assert_close(found, wanted, **CLOSE)


@pytest.mark.parametrize("player", ROLES)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lr": 0.01, "weight_decay": 0.1, "anchor": "moving"},
        {"betas": (0.9, 0.99), "optimism": 0.5, "weight_decay": 0.1},
        {"betas": (0.0, 0.9), "rotate": False, "anchor": "origin"},
        {"anchor": "both"},
        {"anchor": "bounded", "betas": (0.9, 0.999), "amsgrad": True},
        {"lr": 0.01, "betas": (0.9, 0.999), "amsgrad": True},
    ],
)
def test_the_options_follow_the_printed_rule(player, options):
    first, grads = problem((6, 5), 150)
    given = first, [grad - first for grad in grads]  # so that it grows
    (found,), _ = stepped([given], player=player, **options)
    torch.testing.assert_close(found, plain_soap.run(*given, **ROLES[player] | options), **CLOSE)


@pytest.mark.parametrize("player", ROLES)
@pytest.mark.parametrize("scale", [0.0, 0.01, 0.2, 30.0])
def test_small_and_large_layers_with_gaps_in_their_gradient_follow_the_printed_rule(player, scale):
    first, grads = problem((6, 5), 80)
    given = scale * first, [(grad - 0.5) * (torch.rand(6, 5) > 0.3) for grad in grads]
    (found,), _ = stepped([given], player=player, weight_decay=0.1)
    wanted = plain_soap.run(*given, weight_decay=0.1, **ROLES[player])
    torch.testing.assert_close(found, wanted, **CLOSE)


@pytest.mark.parametrize("shape", [(200, 40), (131, 67), (192, 24, 2, 2), (900, 8), (5000,)])
def test_a_tensor_that_is_cut_into_slabs_takes_the_same_steps(shape, monkeypatch):
    whole, _ = stepped([problem(shape)], player="discriminator")
    monkeypatch.setattr("torch_anchor._base.lists.block_size", lambda _: 3000)
    torch.testing.assert_close(stepped([problem(shape)], player="discriminator")[0], whole, **CLOSE)


@pytest.mark.parametrize("lr", [1e-4, 3e-3, 0.05])
@pytest.mark.parametrize("options", [{"player": "generator"}, {"anchor": "bounded"}, {}])
def test_a_trained_network_steps_by_lr_or_up_to_its_headroom(lr, options):
    given = [problem((6, 5), 80, seed) for seed in range(2)]
    found, _ = stepped(given, lr=lr, **options)
    role = ROLES[options.get("player")] | options | {"headroom": 4 * 2**0.5}
    torch.testing.assert_close(found, [plain_soap.run(*e, lr, **role) for e in given], **CLOSE)


UNNAMED = {
    "a discriminator": ([(6, 5), (6,), (1, 6), (1,)], 0.05, "bounded"),
    "a patch discriminator": ([(6, 3, 2, 2), (1, 6, 2, 2)], 0.05, "bounded"),
    "a discriminator with a head for labels": ([(6, 5), (1, 6), (4, 6)], 0.05, "bounded"),
    "a generator": ([(6, 5), (6,), (4, 6), (4,)], 0.1, "bounded"),
    "a generator of grey images": ([(5, 6, 2, 2), (6, 1, 2, 2), (1,)], 0.1, "bounded"),
    "a generator with a constant input": ([(1, 5, 2, 2), (6, 5), (4, 6)], 0.1, "bounded"),
    "a game of two matrices": ([(6, 5), (4, 6)], 0.1, "moving"),
    "a linear model": ([(1, 6), (1,)], 0.1, "moving"),
}


@pytest.mark.parametrize("shapes, first_step, anchor", UNNAMED.values(), ids=UNNAMED)
def test_without_a_player_the_shapes_choose_the_role(shapes, first_step, anchor):
    given = [problem(shape, 60, seed) for seed, shape in enumerate(shapes)]
    given = [(first, [grad - 9 * first for grad in grads]) for first, grads in given]  # to grow
    found, _ = stepped(given)
    wanted = plain_soap.run(*given[0], first=first_step, anchor=anchor)
    torch.testing.assert_close(found[0], wanted, **CLOSE)


@pytest.mark.parametrize(
    "kind, players, figures",
    [("named", ["generator", "discriminator"], {4: 7377.222}), ("unnamed", [None], {5: 3185.753})],
)
def test_a_change_of_the_rule_needs_a_new_version(kind, players, figures):
    """If this fails, raise the version, store the new figure, and run the benchmark again."""
    given = [problem(shape, 120) for shape in [(70, 9, 3, 3), (70,), (9, 10), (9,), (1, 9)]]
    given = [(first, [grad - first for grad in grads]) for first, grads in given]  # so they grow
    tuned = [(first + first[:1], grads) for first, grads in given[:4]]
    runs = [(given[:4], 1.0), (given, 1.0), (tuned, 1.0), (tuned, 1e-4)]
    ends = [stepped(each, lr=lr, player=player)[0] for player in players for each, lr in runs]
    found = sum(w.abs().sum().item() for weights in ends for w in weights)
    assert found == pytest.approx(figures[VERSIONS[kind]], rel=1e-5)


def test_a_discriminator_that_is_pushed_one_way_is_held_back():
    first, _ = problem((4, 30))
    pushed = first, [-first] * 700
    (weight,), _ = stepped([pushed], player="discriminator", rotate=False)
    (free,), _ = stepped([pushed], player="discriminator", rotate=False, anchor="moving")
    assert weight.norm() < free.norm() / 7


def test_maximize_ascends():
    first, grads = problem((6, 5))
    flipped = first, [-grad for grad in grads]
    assert_same(stepped([flipped], maximize=True)[0], stepped([(first, grads)])[0])


def test_the_step_does_not_depend_on_the_scale_of_the_loss():
    first, grads = problem((6, 5))
    scaled = first, [1e6 * grad for grad in grads]
    torch.testing.assert_close(stepped([scaled])[0], stepped([(first, grads)])[0], **CLOSE)


def test_a_complex_weight_steps_as_pairs_of_real_ones():
    first, grads = problem((6, 5, 2))
    paired = torch.view_as_complex(first), list(map(torch.view_as_complex, grads))
    assert_same(torch.view_as_real(stepped([paired])[0][0]), stepped([(first, grads)])[0][0])


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 1e200, 0.0])
def test_a_bad_or_zero_gradient_leaves_no_trace(bad):
    (weight,), optimizer = stepped([problem((6, 5))], player="generator")
    entry, before = optimizer.state[weight], weight.clone()
    kept = {name: entry[name].clone() for name in ("scales", "covariance_inputs")}
    for _ in range(150):
        weight.grad = torch.full_like(weight, bad)
        optimizer.step()
    assert_same([weight, {name: entry[name] for name in kept}], [before, kept])
    weight.grad = torch.randn_like(weight)
    optimizer.step()
    assert 0 < (weight - before).abs().max() < 0.05


def test_a_failed_factorisation_keeps_the_old_basis(monkeypatch):
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda x: (x, torch.ones(len(x))))
    found, _ = stepped([problem((6, 5))])
    torch.testing.assert_close(found, stepped([problem((6, 5))], rotate=False)[0], **CLOSE)


def test_autocast_does_not_reach_the_step():
    first, grads = problem((64, 64))
    given = [(first.float(), [grad.float() for grad in grads])]
    with torch.autocast("cpu", torch.bfloat16):
        found, _ = stepped(given)
    assert_same(found, stepped(given)[0])


def test_batches_of_blocks_are_factorised_with_two_threads():
    given = [problem((256, 192), 4, seed) for seed in range(2)]
    alone, _ = stepped(given)
    torch.set_num_threads(2)
    try:
        torch.testing.assert_close(stepped(given)[0], alone, **CLOSE)
    finally:
        torch.set_num_threads(1)


GAMES = {
    "bilinear": functools.partial(problems.Bilinear, 10, 1),
    "ill-conditioned": functools.partial(problems.Bilinear, 50, 10),
    "almost bilinear": problems.AlmostBilinear,
    "Dirac GAN": problems.DiracGAN,
}


@pytest.mark.parametrize("make_game", GAMES.values(), ids=GAMES)
def test_it_converges_where_adam_circles(make_game):
    def share_left(make):
        game = make_game()
        optimizer, start = make(game.param_groups()), game.point().norm()
        for _ in range(3500):
            game.step(optimizer)
        return game.point().norm() / start

    assert share_left(MinimaxSOAP) < 0.03
    assert share_left(functools.partial(torch.optim.Adam, lr=0.01, betas=(0.5, 0.999))) > 0.5


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("player", "critic"),
        ("player", "Generator"),
        ("relative_step", 2.0),
        ("rotate", "yes"),
        ("optimism", torch.nan),
        ("step_scale", -1),
        ("differentiable", True),
        ("anchor", "descending"),
        ("betas", (0.5, 1.0)),
        ("lr", -1.0),
    ],
)
def test_a_bad_option_is_refused_with_what_is_allowed(option, value):
    with pytest.raises(ValueError, match=f"MinimaxSOAP got {option}=.*Set it to"):
        MinimaxSOAP([torch.zeros(1)], **{option: value})


def test_a_group_may_have_any_player_but_a_misspelt_one():
    assert MinimaxSOAP([{"params": torch.zeros(1), "player": "x", "layer": 3}]).param_groups
    with pytest.raises(ValueError, match="player='descriminator'"):
        MinimaxSOAP([{"params": torch.zeros(1), "player": "descriminator"}])


def test_a_saddle_operators_groups_name_the_players():
    x, y = nn.Linear(3, 3), nn.Linear(3, 3)
    game = SaddleOperator(x, y)
    twins = copy.deepcopy([x, y])
    joint = MinimaxSOAP(game.param_groups())
    apart = [
        MinimaxSOAP(twins[0].parameters(), player="generator"),
        MinimaxSOAP(twins[1].parameters(), player="discriminator", maximize=True),
    ]
    for _ in range(5):
        game.step(joint, lambda: y(x(torch.eye(3))).sin().sum())
        twins[1](twins[0](torch.eye(3))).sin().sum().backward()
        for optimizer in apart:
            optimizer.step()
            optimizer.zero_grad()
    assert_same([weights(x), weights(y)], list(map(weights, twins)))


# Checkpoints of other optimizers.

OTHERS = [torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop, MinimaxAdam, AnchoredAdam]


def longest_move(model, optimizer):
    before = weights(model)
    train(model, optimizer, 1)
    return max((a - b).abs().max() for a, b in zip(before, weights(model), strict=True))


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize("lr", [None, 0.5])
def test_it_continues_from_another_optimizer_without_a_jump(other, lr):
    model, old = trained(functools.partial(other, lr=2e-3), 200)
    optimizer = MinimaxSOAP(model.parameters(), lr)
    optimizer.load_state_dict(old.state_dict())
    (group,) = optimizer.param_groups
    assert (group["lr"], group["iteration"]) == (2e-3, 200)
    assert 0 < longest_move(model, optimizer) < 4e-3
    assert set(map(optimizer.is_fresh, model.parameters())) == {other is MinimaxAdam}
    optimizer.load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize("in_eval_mode", [False, True])
def test_it_keeps_the_average_of_minimax_adam(in_eval_mode):
    model, old = trained(MinimaxAdam, 100)
    last = weights(model)
    old.eval()
    average, (shown, saved) = weights(model), snapshot(model, old.train(not in_eval_mode))
    model = network(seed=1)
    optimizer = MinimaxSOAP(model.parameters())
    model.load_state_dict(dict(zip(model.state_dict(), shown, strict=True)))
    optimizer.load_state_dict(saved)
    for mode, wanted in ((optimizer.eval, average), (optimizer.train, last)):
        mode()
        assert_same(weights(model), wanted)
    train(model, optimizer, 1)
    assert optimizer.param_groups[0]["averaged"][1] == 101


@pytest.mark.parametrize("name", ["MinimaxAdam", "MinimaxAdam in eval mode"])
def test_it_keeps_the_average_of_release_3(name):
    run = torch.load(STORED / "checkpoints" / "runs.v3.pt", weights_only=True)[name]
    model = network(run["model"]["0.weight"].dtype)
    optimizer = MinimaxSOAP(model.parameters())
    model.load_state_dict(run["model"])
    optimizer.load_state_dict(run["optimizer"])
    for mode in ("eval", "train"):
        getattr(optimizer, mode)()
        assert_same(weights(model), run[mode])


BACK = {
    "Adam": torch.optim.Adam,
    "AdamW": functools.partial(torch.optim.AdamW, amsgrad=True),
    "RMSprop": functools.partial(torch.optim.RMSprop, momentum=0.1, centered=True),
}


@pytest.mark.parametrize("make", BACK.values(), ids=BACK)
@pytest.mark.parametrize("options", [{}, {"lr": 3e-4, "rotate": False, "average": False}])
def test_adam_goes_on_from_it_with_steps_of_its_usual_length(make, options):
    given = [problem(shape, 60) for shape in SHAPES.values() if shape != SHAPES["long kernel"]]
    params, old = stepped([(w, [100 * g for g in grads]) for w, grads in given], **options)
    old.param_groups[0]["lr"] /= 2
    adam, before = make(params, lr=3e-4), copy.deepcopy(params)
    adam.load_state_dict(adam_state_dict(old.state_dict(), adam))
    assert adam.param_groups[0]["lr"] == 1.5e-4
    for param, entry in adam.state.items():
        variance = entry.get("square_avg", entry.get("exp_avg_sq", 0) / (1 - 0.999**60))
        assert variance.mean() / old.state[param]["scales"][1].item() == pytest.approx(1, abs=0.05)
    adam.step()
    assert all(0 < (a - b).abs().max() < 1e-3 for a, b in zip(before, params, strict=True))


def test_the_way_back_refuses_what_it_cannot_serve():
    model, old = trained(MinimaxSOAP, 2)
    with pytest.raises(TypeError, match="got a SGD"):
        adam_state_dict(old.state_dict(), torch.optim.SGD(model.parameters()))
    with pytest.raises(ValueError, match="groups of"):
        adam_state_dict(old.state_dict(), torch.optim.Adam(model[0].parameters()))


def test_another_checkpoint_is_refused():
    model, old = trained(functools.partial(torch.optim.SGD, momentum=0.9), 2)
    with pytest.raises(ValueError, match="MinimaxSOAP takes its own, and those of Adam"):
        MinimaxSOAP(model.parameters()).load_state_dict(old.state_dict())
