"""Monitor."""

import math
import sys
from collections import defaultdict

import pytest
import torch
from support import assert_same, every_class, snapshot, train, trained
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_anchor import EAG, AnchoredAdam, Monitor, SaddleOperator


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


def test_misuse_is_explained(tmp_path, monkeypatch):
    _, optimizer = trained(AnchoredAdam, 0)
    with pytest.raises(ValueError, match="every=0"):
        Monitor(optimizer, tmp_path, every=0)
    with pytest.raises(TypeError, match="SummaryWriter or a folder"):
        Monitor(optimizer, None)
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[monitor\]"'):
        Monitor(optimizer, tmp_path)
