"""MinimaxAdam: the rule without its rotation, with Adam's arguments and checkpoints."""

import copy
import functools
import inspect
import math

import pytest
import torch

from support import (
    assert_same,
    batch,
    every_minimax,
    loss_on,
    network,
    snapshot,
    train,
    train_players,
    trained,
    weights,
)
from torch_anchor import (
    EAG,
    AnchoredAdam,
    Box,
    MinimaxAdam,
    MinimaxAdamW,
    MinimaxSOAP,
    NonNegative,
    Simplex,
)

PAIRS = [(MinimaxAdam, torch.optim.Adam), (MinimaxAdamW, torch.optim.AdamW)]
both_classes = pytest.mark.parametrize("ours, theirs", PAIRS)
every_beta = pytest.mark.parametrize("beta1", [0.0, 0.5, 0.9])


def drift(optimizer, steps, slope=-1.0):
    """The first weight's moves under a steady gradient."""
    weight, moves = optimizer.param_groups[0]["params"][0], []
    for _ in range(steps):
        before, weight.grad = weight[0].item(), torch.full_like(weight, slope)
        optimizer.step()
        moves.append(weight[0].item() - before)
    return moves


def layer():
    return [torch.full((4,), 0.25, dtype=torch.float64)]


@both_classes
def test_it_is_one_of_torchs_classes_with_their_arguments(ours, theirs):
    wanted = inspect.signature(theirs).parameters.values()
    given = list(inspect.signature(ours).parameters.values())[: len(wanted)]
    assert [(p.name, p.kind, p.default) for p in given] == [
        (p.name, p.kind, p.default) for p in wanted
    ]
    assert isinstance(ours(layer()), theirs)


@every_beta
@pytest.mark.parametrize("options", [{}, {"player": "discriminator", "relative_step": True}])
def test_it_is_minimax_soap_without_the_rotation(beta1, options):
    options = options | {"lr": 0.01, "betas": (beta1, 0.9), "weight_decay": 0.1, "maximize": True}
    kinds = MinimaxAdamW, functools.partial(MinimaxSOAP, rotate=False)
    models = (trained(functools.partial(kind, **options), 30, torch.float64)[0] for kind in kinds)
    torch.testing.assert_close(*map(weights, models), rtol=0, atol=1e-12)


@pytest.mark.parametrize("maximize", [False, True])
def test_its_weight_decay_is_adams_l2_term(maximize):
    weight = torch.zeros(1)
    optimizer = MinimaxAdam([weight], 0.01, (0.5, 0.99), weight_decay=0.5, maximize=maximize)
    drift(optimizer, 600, slope=1.0 if maximize else -1.0)
    assert weight.item() == pytest.approx(2, abs=0.02)


def test_with_amsgrad_a_gradient_that_fades_takes_short_steps():
    def last_move(amsgrad):
        optimizer = MinimaxAdam(layer(), betas=(0.5, 0.9), amsgrad=amsgrad)
        return (drift(optimizer, 50) + drift(optimizer, 200, slope=-0.01))[-1]

    assert last_move(True) == pytest.approx(last_move(False) / 100, rel=0.02)


@pytest.mark.parametrize("beta1", [0.0, 0.5])
def test_it_looks_ahead_where_adam_circles(beta1):
    def distance(make):
        x, y = torch.ones(1), torch.ones(1)
        optimizer = make([{"params": [x]}, {"params": [y], "maximize": True}], 0.03, (beta1, 0.999))
        for _ in range(1500):
            x.grad, y.grad = y.clone(), x.clone()
            optimizer.step()
        return math.hypot(x, y)

    assert distance(MinimaxAdam) < 0.1 and distance(torch.optim.Adam) > 1


@pytest.mark.parametrize("kind", [MinimaxAdam, MinimaxSOAP])
@pytest.mark.parametrize("bound", [0.0, 5.0])
def test_a_multiplier_at_its_bound_does_not_wind_up(kind, bound):
    weight = torch.full((1,), bound)
    optimizer = kind([weight], 0.01, constraint=Box(low=bound))
    drift(optimizer, 100)
    drift(optimizer, 500, slope=1.0)
    assert weight == bound and 0 < sum(drift(optimizer, 20)) < 20 * 2 * 0.01


@pytest.mark.parametrize("zero_sum", [True, False])
def test_a_players_steps_do_not_depend_on_how_its_weights_are_grouped(zero_sum):
    def run(arrange):
        return train_players(lambda groups: MinimaxAdam(groups, 3e-3), arrange, zero_sum)[0]

    joint = run(lambda groups: [groups])
    assert_same(run(lambda groups: [[group] for group in groups]), joint)
    split = run(lambda groups: [[{**g, "params": [p]} for g in groups for p in g["params"]]])
    torch.testing.assert_close(split, joint)


def test_a_parameter_without_a_gradient_stays_and_takes_no_memory():
    model = network()
    model[0].requires_grad_(False)
    optimizer = MinimaxAdam(model.parameters(), 0.01)
    train(model, optimizer, 30)
    optimizer.eval()
    assert_same(weights(model[0]), weights(network()[0]))
    assert set(optimizer.state) == set(model[2].parameters())


@pytest.mark.parametrize("kind", [MinimaxAdam, MinimaxSOAP])
@pytest.mark.parametrize("form", ["channels_last", "transposed", "complex"])
def test_it_steps_alike_in_any_layout(kind, form):
    start = torch.randn(20, 24, 3, 2, generator=torch.Generator().manual_seed(0)).double()
    other = {
        "channels_last": start.contiguous(memory_format=torch.channels_last),
        "transposed": start.transpose(0, 1).contiguous().transpose(0, 1),
        "complex": torch.view_as_complex(start.clone()),
    }[form]
    entries, bias = torch.view_as_real(other) if form == "complex" else other, layer()
    optimizers = kind([start], 0.003), kind([other, *bias], 0.003)
    for _ in range(20):
        start.grad, grad, bias[0].grad = start.sin(), entries.sin(), bias[0].sin()
        other.grad = torch.view_as_complex(grad) if form == "complex" else grad
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(entries, start)


@pytest.mark.parametrize("kind", [MinimaxAdam, MinimaxSOAP])
def test_any_shapes_and_precisions_may_share_a_group(kind):
    shapes = [(), (0,), (0, 3), (1, 700), (300, 2), (17, 1, 5)]
    dtypes = [torch.float32, torch.bfloat16, torch.float64]
    params = [torch.full(shape, 0.25, dtype=dtype) for shape in shapes for dtype in dtypes]
    optimizer = kind(params, 1e-2)
    for _ in range(100):
        for param in params:
            param.grad = -torch.ones_like(param)
        optimizer.step()
    optimizer.eval()
    for exact, *others in zip(params[2::3], params[::3], params[1::3], strict=True):
        assert (exact > 0.25).all()
        torch.testing.assert_close(others, [exact] * 2, rtol=0.01, atol=0, check_dtype=False)


@pytest.mark.parametrize("options", [{}, {"player": "discriminator", "relative_step": True}])
def test_a_replayed_step_does_what_new_steps_do(options):
    """As a CUDA graph does, this repeats one step's kernels and none of its Python."""
    from torch.fx.experimental.proxy_tensor import make_fx

    def run(replay):
        params = [torch.linspace(0.1, 0.4, 6).view(2, 3), torch.zeros(2)]
        optimizer = MinimaxAdam(params, torch.tensor(2e-3), capturable=True, **options)
        params[0].grad, params[1].grad, step = torch.zeros(2, 3), torch.ones(2), optimizer.step
        for index in range(80):
            params[0].grad.copy_(params[0] - 1)
            optimizer.param_groups[0]["lr"].mul_(0.999)
            if replay and index == 3:
                step = make_fx(lambda: optimizer.step())()  # recording takes the step too
            else:
                step()
            if index == 40:
                optimizer.state_dict()
        last = params[0].clone()
        optimizer.load_state_dict(optimizer.state_dict())  # a real replay counts as no write
        return last, optimizer.eval().param_groups[0]["params"][0]

    plain = run(replay=False)
    assert_same(run(replay=True), plain)
    assert not torch.equal(*plain)


def test_capturable_changes_nothing_but_rounding():
    make = functools.partial(MinimaxAdam, player="discriminator", relative_step=True)
    runs = [trained(functools.partial(make, capturable=c), 43, torch.float64) for c in (0, 1)]
    torch.testing.assert_close(*(weights(model) for model, _ in runs))
    torch.testing.assert_close(
        *(optimizer.eval().param_groups[0]["params"] for _, optimizer in runs)
    )


@every_minimax
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_resumes_bit_for_bit_at_every_step(make, dtype):
    model, optimizer = trained(make, 0, dtype)
    for index in range(32):
        saved, optimizer = optimizer.state_dict(), make(model.parameters())
        optimizer.load_state_dict(saved)
        train(model, optimizer, 1, start=index)
    assert_same(snapshot(model, optimizer), snapshot(*trained(make, 32, dtype)))


@every_beta
@pytest.mark.parametrize("other", [torch.optim.Adam, AnchoredAdam])
def test_it_takes_over_an_adams_options_and_moments(other, beta1):
    params = layer()
    drift(old := other(params, 0.01, (beta1, 0.999), amsgrad=True), 100)
    optimizer = MinimaxAdam(params, anchor="none")
    optimizer.load_state_dict(copy.deepcopy(old.state_dict()))
    assert drift(optimizer, 5) == pytest.approx([0.01] * 5, rel=0.2)
    assert optimizer.param_groups[0]["iteration"] == 105


@pytest.mark.parametrize("steps", [1, 30, 700])
def test_adam_takes_over_from_it_at_its_own_pace(steps):
    params = layer()
    drift(old := MinimaxAdam(params, 0.01), steps)
    adam = torch.optim.Adam(params)
    adam.load_state_dict(old.state_dict())
    assert drift(adam, 5) == pytest.approx([0.01] * 5, rel=0.2)


@pytest.mark.parametrize("detour", [1, 20])
def test_the_average_is_dropped_once_adam_has_moved_on(detour):
    params, saved = layer(), None
    for kind, steps in ((MinimaxAdam, 150), (torch.optim.Adam, detour), (MinimaxAdam, 0)):
        optimizer = kind(params, 1e-3)
        if saved:
            optimizer.load_state_dict(saved)
        drift(optimizer, steps)
        saved, last = optimizer.state_dict(), params[0].clone()
    optimizer.eval()
    assert_same(params[0], last)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda saved: saved["state"][0].pop("average"), r"lacks \['average'\]"),
        (lambda saved: saved["state"][0].update(exp_avg=torch.zeros(3)), r"shape \(3,\)"),
        (lambda saved: saved["param_groups"][0].pop("averaged"), r"lacks \['averaged'\]"),
        (lambda saved: saved["param_groups"][0].update(format_version=99), "Upgrade"),
        (lambda saved: saved["param_groups"][0].update(eps=-1), "eps=-1"),
        (lambda saved: saved.update(trained(lambda p: EAG(p, 0.1), 2)[1].state_dict()), "by EAG"),
        (lambda saved: saved.update(trained(MinimaxSOAP, 2)[1].state_dict()), "by MinimaxSOAP"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_changes_nothing(spoil, message):
    model, optimizer = trained(MinimaxAdam, 6)
    before, (_, saved) = snapshot(model, optimizer), snapshot(*trained(MinimaxAdam, 3))
    spoil(saved)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved)
    assert_same(snapshot(model, optimizer), before)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"average": 999}, "average=999. Set it to True, False, or the decay"),
        ({"averge": False}, "Did you mean 'average'"),
        ({"betas": (1, 0.9)}, "two numbers from 0"),
        ({"differentiable": True}, "this class does not"),
        ({"constraint": Simplex()}, "takes only Box and NonNegative"),
        ({"constraint": Box([0, 0, 0])}, "does not fit"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MinimaxAdam(layer(), **options)
    optimizer = MinimaxAdam(layer(), constraint=NonNegative())
    with pytest.raises(ValueError, match=message):
        optimizer.add_param_group({"params": layer(), **options})
    assert len(optimizer.param_groups) == 1


def test_a_step_that_gradscaler_skips_is_not_counted():
    model, scaler = network(), torch.amp.GradScaler("cpu")
    optimizer = MinimaxAdam(model.parameters(), fused=True)
    for index in range(20):
        optimizer.zero_grad()
        scaler.scale(loss_on(model, batch(index))).backward()
        model[0].bias.grad[0] += torch.inf if index % 11 == 0 else 0
        scaler.step(optimizer)
        scaler.update()
    assert optimizer.param_groups[0]["iteration"] == optimizer.state[model[0].bias]["step"] == 18
