"""Monitor."""

import math
import re
import sys
from collections import defaultdict

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

from support import assert_same, every_class, snapshot, train, trained
from torch_anchor import (
    EAG,
    AnchoredAdam,
    AnchoredExtraAdam,
    MinimaxAdam,
    MinimaxSOAP,
    Monitor,
    SaddleOperator,
    problems,
)


class Curves(defaultdict):
    """Takes the place of a SummaryWriter where a test wants the values in double precision."""

    def __init__(self):
        super().__init__(dict)

    def add_scalar(self, tag, value, step):
        assert step not in self[tag], f"{tag} was written twice"
        self[tag][step] = value


def watch(objective, iterations, **options):
    x, y = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (1.0, 2.0))
    game, curves, path = SaddleOperator(x, y), Curves(), []
    optimizer = EAG(game.param_groups(), lipschitz=1.0, **options)
    with Monitor(optimizer, curves, every=1):
        for _ in range(iterations):
            path.append((x.item(), y.item()))
            game.step(optimizer, lambda: objective(x, y))
    game.step(optimizer, lambda: objective(x, y))
    return curves, path


def test_the_curves_hold_the_values_of_each_iterations_start():
    curves, path = watch(lambda x, y: x * y, 6)
    assert list(curves["operator/norm_squared"]) == list(range(6))
    for k, (x, y) in enumerate(path):
        assert curves["operator/norm_squared"][k] == pytest.approx(x * x + y * y)
        assert curves["operator/norm_squared/generator"][k] == pytest.approx(y * y)
        assert curves["operator/norm_squared/discriminator"][k] == pytest.approx(x * x)
        assert curves["anchor/distance"][k] == pytest.approx(math.dist((x, y), (1, 2)))
        assert curves["step/beta"][k] == 1 / (k + 2)
        assert curves["anchor/drift"][k] == curves["step/gamma"][k] == 0
    assert curves["step/size"][0] == 0.618 > curves["step/size"][1]


def test_the_moving_anchor_and_restarts_show():
    curves, path = watch(lambda x, y: x * y, 9, anchor="descending", anchor_gradient="fresh")
    gamma = curves["step/gamma"][3]
    assert gamma < 0
    assert curves["anchor/drift"][3] == pytest.approx(-gamma * math.hypot(*path[3]))
    curves, _ = watch(lambda x, y: x * y, 9, restart=4)
    assert list(curves["anchor/restarts"].values()) == [0] * 4 + [1] * 4 + [2]


def test_rotation_tells_circling_from_descent():
    circling, _ = watch(lambda x, y: x * y, 6, anchor="none")
    descending, _ = watch(lambda x, y: (x * x - y * y) / 2, 6, anchor="none")
    assert list(circling["operator/rotation"].values()) == pytest.approx([1] * 5)
    assert list(descending["operator/rotation"].values()) == pytest.approx([0] * 5, abs=1e-9)
    turn = math.atan2(0.618, 1 - 0.618**2) / math.pi
    assert list(circling["path/turning"].values()) == pytest.approx([turn] * 4)
    assert list(descending["path/turning"].values()) == pytest.approx([0] * 4, abs=1e-6)


@every_class
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_watching_changes_nothing(make, dtype, device):
    model, optimizer = trained(make, 0, dtype)
    curves = Curves()
    Monitor(optimizer, curves, every=2)
    train(model, optimizer, 15)
    assert_same(snapshot(model, optimizer), snapshot(*trained(make, 15, dtype)))
    assert list(curves["operator/norm_squared"])[:3] == [0, 2, 4]


def test_the_gradient_of_a_closure_is_the_one_recorded():
    x, curves = torch.ones(1), Curves()
    optimizer = AnchoredAdam([x])
    Monitor(optimizer, curves)
    optimizer.step(lambda: setattr(x, "grad", torch.full((1,), 3.0)))
    assert curves["operator/norm_squared"] == {0: 9}


@pytest.mark.parametrize(
    "names, suffixes", [((None, None), ("", "/optimizer_2")), (("g", "d"), ("/g", "/d"))]
)
def test_one_optimizer_per_player_writes_separate_curves(tmp_path, names, suffixes):
    runs = [trained(kind, 0) for kind in (AnchoredAdam, torch.optim.Adam)]
    monitors = [Monitor(run[1], tmp_path, 2, name=n) for run, n in zip(runs, names, strict=True)]
    for run, monitor in zip(runs, monitors, strict=True):
        train(*run, 5)
        monitor.close()
    log = EventAccumulator(str(tmp_path)).Reload()
    for suffix in suffixes:
        assert [event.step for event in log.Scalars(f"operator/norm_squared{suffix}")] == [0, 2, 4]


def alternate(players, optimizers, steps, critic_steps=1):
    """The game x·y, with one optimizer for each player."""
    (x, y), (opt_x, opt_y) = players, optimizers
    for _ in range(steps):
        for _ in range(critic_steps):
            y.grad = -x.detach()
            opt_y.step()
        x.grad = y.detach().clone()
        opt_x.step()


def pair(kind=torch.optim.SGD, lr=0.01, **options):
    players = [torch.tensor([value], dtype=torch.float64) for value in (1.0, 2.0)]
    return players, [kind([player], lr=lr, **options) for player in players]


def test_two_optimizers_give_the_curves_of_each_and_of_the_whole_game():
    curves, apart = Curves(), Curves()
    players, optimizers = pair()
    Monitor(optimizers, curves, every=10)
    for name, optimizer in zip(("generator", "discriminator"), optimizers, strict=True):
        Monitor(optimizer, apart, every=10, name=name)
    alternate(players, optimizers, 120)
    assert {tag: curves[tag] for tag in apart} == apart
    assert list(curves["operator/rotation"].values()) == pytest.approx([1] * 11, abs=1e-3)
    assert list(curves["path/turning"].values()) == pytest.approx([0.1 / math.pi] * 10, rel=0.02)
    assert list(curves["operator/norm_squared"].values()) == pytest.approx([5] * 12, rel=0.03)


def test_the_signs_by_hand():
    # The gradient turns by 0.1 a step and halves every 100, while the weights go 0.03 a step.
    z, curves = torch.tensor([3.0, 4.0], dtype=torch.float64), Curves()
    optimizer = torch.optim.SGD([z], lr=0)
    Monitor(optimizer, curves)
    for k in range(201):
        z.grad = z.new_tensor([math.cos(k / 10), math.sin(k / 10)]) / 2 ** (k / 100)
        optimizer.step()
        z += 0.03 * z.new_tensor([math.cos(k / 100), math.sin(k / 100)])
    assert {tag: values[200] for tag, values in curves.items() if "Diag" in tag} == pytest.approx(
        {
            "Diagnosis/persistence": math.cos(0.5),
            "Diagnosis/overshoot": -math.cos(0.1),
            "Diagnosis/straightness": math.cos(0.5),
            "Diagnosis/stride": 0.03 / 5,
            "Diagnosis/gradient_left": 0.5,
            "Diagnosis/spikes": math.log10(2) / 20,
        }
    )


def test_a_critics_extra_steps_do_not_stretch_its_axis():
    players, optimizers = pair()
    Monitor({"G": optimizers[0], "critic": optimizers[1]}, curves := Curves(), every=2)
    alternate(players, optimizers, 5, critic_steps=5)
    for suffix in ("", "/G", "/critic"):
        assert list(curves[f"operator/norm_squared{suffix}"]) == [0, 2, 4]


@pytest.mark.parametrize("kind", [torch.optim.Adam, MinimaxSOAP])
def test_the_step_size_is_that_of_the_step_that_was_taken(kind):
    weight = torch.randn(16, 16) / 8
    Monitor(optimizer := kind([weight], lr=0.01), curves := Curves(), every=1)
    for step in range(3):
        weight.grad, before = torch.randn(16, 16), weight.clone()
        optimizer.step()
        assert curves["step/size"][step] == pytest.approx((weight - before).norm().item() / 16)


def test_a_run_with_named_players_has_the_tags_of_one_without():
    def tags(make):
        weights = {"generator": torch.ones(2), "discriminator": torch.ones(2)}
        optimizers = [make([weight], name) for name, weight in weights.items()]
        Monitor(optimizers, curves := Curves())
        for _ in range(160):
            for weight, optimizer in zip(weights.values(), optimizers, strict=True):
                weight.grad = torch.randn(2)
                optimizer.step()
        return set(curves)

    ours = tags(lambda params, name: MinimaxSOAP(params, player=name))
    assert ours == tags(lambda params, _: torch.optim.Adam(params))
    assert "Diagnosis/persistence/generator" in ours


def test_the_axis_can_be_the_users_own():
    players, optimizers = pair(AnchoredExtraAdam)  # An iteration is two steps of the loop.
    curves, step = Curves(), 0
    Monitor(optimizers, curves, every=2, step=lambda: step)
    for step in range(1000, 1010):  # noqa: B007
        alternate(players, optimizers, 1)
    assert {tuple(curves[f"step/size/{name}"]) for name in ("generator", "discriminator")} == {
        (1000, 1004, 1008)
    }


@pytest.mark.parametrize("monitor_first", [True, False])
def test_a_resumed_adam_goes_on_from_its_step(monitor_first):
    (_, saved), (model, optimizer) = trained(torch.optim.Adam, 7), trained(torch.optim.Adam, 0)
    curves = Curves()
    actions = [
        lambda: optimizer.load_state_dict(saved.state_dict()),
        lambda: Monitor(optimizer, curves, every=4),
    ]
    for action in reversed(actions) if monitor_first else actions:
        action()
    train(model, optimizer, 6)
    assert list(curves["operator/norm_squared"]) == [8, 12]


def test_closing_sums_up_once_and_the_layout_finds_its_curves(tmp_path, capsys):
    players, optimizers = pair(AnchoredAdam)
    with Monitor(optimizers, tmp_path) as monitor:
        assert monitor.verdict() == "too short"
        alternate(players, optimizers, 210)
        summary = monitor.summary()
    monitor.close()
    assert summary.lower().startswith(monitor.verdict()) and monitor.verdict() != "too short"
    assert capsys.readouterr() == ("", f"[Monitor] {summary}\n")
    log = EventAccumulator(str(tmp_path)).Reload()
    (text,) = log.Tensors("Diagnosis/summary/text_summary")
    assert text.tensor_proto.string_val[0].decode().split() == summary.split()
    (layout,) = log.Tensors("custom_scalars__config__")
    tags = [*log.Tags()["scalars"], "loss/generator", "D_loss"]
    assert min(log.Tags()["scalars"]).startswith("Diagnosis/")
    for section in Layout.FromString(layout.tensor_proto.string_val[0]).category:
        for chart in section.chart:
            assert sum(bool(re.match(chart.multiline.tag[0], tag)) for tag in tags) == 2
    Monitor(optimizers, tmp_path, quiet=True).close()
    assert capsys.readouterr() == ("", "")


def test_frozen_added_and_recast_parameters_are_watched():
    first, frozen, late = (torch.ones(size) for size in (2, 3, 4))
    optimizer, curves = torch.optim.SGD([first, frozen], lr=0.1), Curves()
    Monitor(optimizer, curves, every=1)
    for step in range(8):
        if step == 3:
            optimizer.add_param_group({"params": [late]})
        if step == 5:
            frozen.data = frozen.double()
        first.grad, late.grad = torch.ones(2), torch.ones(4)
        optimizer.step()
    assert list(curves["operator/norm_squared"].values()) == [2] * 3 + [6] * 5


@pytest.mark.parametrize("kind", [torch.optim.Adam, AnchoredAdam])
def test_a_compiled_step_is_watched(kind):
    logs = Curves(), Curves()
    for curves, compiled in zip(logs, (False, True), strict=True):
        players, optimizers = pair(kind)
        Monitor(optimizers, curves, every=3)
        for optimizer in optimizers if compiled else ():
            optimizer.step = torch.compile(optimizer.step, backend="eager")
        alternate(players, optimizers, 12)
    assert logs[1]["operator/norm_squared"] == pytest.approx(logs[0]["operator/norm_squared"])


def test_misuse_is_explained(tmp_path, monkeypatch):
    _, optimizer = trained(AnchoredAdam, 0)
    with pytest.raises(ValueError, match="every=0"):
        Monitor(optimizer, tmp_path, every=0)
    with pytest.raises(TypeError, match="SummaryWriter or a folder"):
        Monitor(optimizer, None)
    (_, other), (_, third) = trained(AnchoredAdam, 0), trained(AnchoredAdam, 0)
    for optimizers, options, message in [
        ([optimizer, other, third], {}, "3 optimizers without names"),
        ({}, {}, "0 optimizers"),
        ([optimizer, optimizer], {}, "same optimizer twice"),
        ([optimizer, torch.nn.Linear(1, 1)], {}, "got a Linear"),
        (optimizer, {"step": 5}, "Pass a function"),
        ([optimizer, other], {"problem": problems.Bilinear(size=2)}, "problem= with 2"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            Monitor(optimizers, tmp_path, **options)
    assert not list(tmp_path.iterdir())
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[monitor\]"'):
        Monitor(optimizer, tmp_path)


@pytest.mark.parametrize("closure", [False, True])
def test_it_reads_the_gradient_before_nesterovs_step_overwrites_it(closure):
    x, curves = torch.ones(4), Curves()
    optimizer = torch.optim.SGD([x], 1e-3, momentum=0.9, nesterov=True, foreach=True)
    Monitor(optimizer, curves, every=2)

    def backward():
        x.grad = torch.ones(4)

    for _ in range(5):
        optimizer.step(closure=backward) if closure else (backward(), optimizer.step())
    assert curves["operator/norm_squared"] == {0: 4, 2: 4, 4: 4}


@pytest.mark.parametrize("kind", [torch.optim.Adam, MinimaxAdam])
@pytest.mark.parametrize("fused", [False, True])
def test_under_gradscaler_it_reads_the_unscaled_gradient_and_no_overflow(kind, fused):
    x, curves = torch.ones(4, requires_grad=True), Curves()
    optimizer, scaler = kind([x], fused=fused), torch.amp.GradScaler("cpu")
    Monitor(optimizer, curves, every=1)
    for factor in (1, torch.inf, 1, 1):
        optimizer.zero_grad()
        scaler.scale(factor * x.sum()).backward()
        scaler.step(optimizer)
        scaler.update()
    assert list(curves["operator/norm_squared"].values()) == [4, 4, 4]


def test_the_verdict_is_in_the_log_before_the_run_ends(tmp_path):
    players, optimizers = pair(lr=0.05)
    with Monitor(optimizers, tmp_path, quiet=True):
        alternate(players, optimizers, 260)
        texts = EventAccumulator(str(tmp_path)).Reload().Tensors
        last = texts("Diagnosis/running_summary/text_summary")[-1]
    assert last.step >= 200 and last.tensor_proto.string_val[0].startswith(b"Circling")
