"""What each format stored opens and continues. The files in checkpoints/ never change."""

import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_anchor
from support import MINIMAX, STORED, VARIANTS, assert_same, network, train, weights

FOLDER = STORED / "checkpoints"
RUNS = torch.load(FOLDER / "runs.v1.pt", weights_only=True)
RUNS |= torch.load(FOLDER / "runs.v2.pt", weights_only=True)
RUNS |= torch.load(FOLDER / "release-2.pt", weights_only=True)
RELEASE_3 = torch.load(FOLDER / "release-3.pt", weights_only=True)
RUNS |= RELEASE_3["anchored"]
every_run = pytest.mark.parametrize("name", RUNS)


def assert_continues(model, optimizer, run):
    # A 16-bit weight may round the other way, which is one unit in its last place.
    close = {"rtol": 2**-7, "atol": 1e-4} if model[0].weight.dtype == torch.bfloat16 else {}
    for block in ("at_iterate", "at_anchor"):
        with getattr(optimizer, block)():
            torch.testing.assert_close(weights(model), run[block], **close)
    train(model, optimizer.train(), 6, start=run["steps"])
    torch.testing.assert_close(weights(model), run["six_later"], **close)


@every_run
def test_a_pickled_optimizer_continues(name):
    assert_continues(*pickle.loads(RUNS[name]["pickle"]), RUNS[name])


@every_run
@pytest.mark.parametrize("first", ["model", "optimizer"])
def test_a_state_dict_continues_whichever_is_loaded_first(name, first):
    run = RUNS[name]
    model = network(run["model"]["0.weight"].dtype, seed=9)
    model[0].requires_grad_("frozen" not in name)
    kind = getattr(torch_anchor, run["optimizer"]["param_groups"][0]["method"])
    parts = {"model": model, "optimizer": kind(model.parameters(), lr=1.0)}
    for part in sorted(parts, key=lambda part: part != first):
        parts[part].load_state_dict(run[part])
    assert_continues(*parts.values(), run)


MINIMAX_RUNS = torch.load(FOLDER / "runs.v3.pt", weights_only=True) | RELEASE_3["minimax"]


@pytest.mark.parametrize("name", MINIMAX_RUNS)
def test_minimax_adam_comes_back_with_its_average_and_what_it_learned(name):
    """The steps that follow are not stored, since its rule may improve."""
    run = MINIMAX_RUNS[name]
    model = network(run["model"]["0.weight"].dtype, seed=9)
    # A load leaves `capturable` as it is, and a captured step rounds its decay in another way.
    capturable = run["optimizer"]["param_groups"][0]["capturable"]
    optimizer = MINIMAX[name.split()[0]].func(model.parameters(), capturable=capturable)
    model.load_state_dict(run["model"])
    optimizer.load_state_dict(run["optimizer"])
    later = []
    for model, optimizer in ((model, optimizer), pickle.loads(run["pickle"])):  # noqa: B020
        assert optimizer.learned(optimizer.param_groups[0]) == run["learned"]
        for mode in ("eval", "train"):
            getattr(optimizer, mode)()
            assert_same(weights(model), run[mode])
        later.append(weights(train(model, optimizer, 9, start=40)))
    assert_same(*later)


def test_every_public_name_unpickles():
    game, result, *others = pickle.loads((FOLDER / "objects.v1.pkl").read_bytes())
    assert game.norm_squared(lambda: torch.dot(*game.parameters())) == 2
    assert result.converged and isinstance(result, torch_anchor.SolveResult)
    assert torch_anchor.StepRule(0.5) in others and torch_anchor.Box(-1, 1) in others
    assert torch_anchor.Monitor in others and torch_anchor.solve in others


@pytest.mark.parametrize("release", [2, 3])
def test_every_public_name_of_a_later_release_unpickles(release):
    stored = pickle.loads((FOLDER / f"objects.v{release}.pkl").read_bytes())
    public = vars(torch_anchor.problems) | vars(torch_anchor)
    assert [name for name, value in stored["names"].items() if value is not public[name]] == []
    residuals = [game.operator(game.point()).norm().item() for game in stored["games"][:-1]]
    assert residuals == pytest.approx(stored["residuals"])
    game = stored["SaddleOperator"]
    assert game.norm_squared(lambda: torch.dot(*game.parameters())) == 2
    assert stored["SolveResult"].converged and "At k = 2" in str(stored["WorstCase"])
    assert stored["values"][0] == torch_anchor.StepRule(0.5)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("[A-Z]*.v1.pt")), ids=lambda path: path.name)
def test_a_checkpoint_brings_its_options(path, device):
    stored = torch.load(path, device, weights_only=True)
    model = network(torch.float64)
    optimizer = VARIANTS[path.name.split(".")[0]].func(model.parameters(), lr=1.0)
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict(stored["optimizer"])
    torch.testing.assert_close(weights(train(model, optimizer, 6, start=7)), stored["six_later"])


SHARDED = torch.load(FOLDER / "sharded.v1.pt", weights_only=True)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", ["AnchoredAdam", "AnchoredExtraAdam", "EAG"])
def test_a_distributed_checkpoint_fills_todays_template(name, tmp_path):
    dcp.save(SHARDED[name]["saved"], checkpoint_id=tmp_path)
    model = network(seed=9)
    optimizer = VARIANTS[name](model.parameters())
    loaded = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(model, optimizer, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    train(model, optimizer, 6, start=7)
    torch.testing.assert_close(weights(model), SHARDED[name]["six_later"])
    assert optimizer.state_dict()["param_groups"][0]["format_version"] == 2


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("saved_in", RELEASE_3["sharded"])
def test_minimax_adams_distributed_checkpoint_fills_todays_template(saved_in, tmp_path):
    run, model = RELEASE_3["sharded"][saved_in], network(seed=9)
    dcp.save(run["saved"], checkpoint_id=tmp_path)
    optimizer = MINIMAX["MinimaxAdam"](model.parameters())
    loaded = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(model, optimizer, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    for mode in ("eval", "train"):
        getattr(optimizer, mode)()
        assert_same(weights(model), run[mode])


def test_an_anchor_that_adam_carried_along_does_not_come_back():
    stored = SHARDED["through Adam"]
    weight = stored["weight"].clone()
    optimizer = torch_anchor.AnchoredAdam([weight])
    optimizer.load_state_dict(stored["optimizer"])
    weight.grad = -torch.ones(1)
    optimizer.step()
    assert 0 < weight - stored["weight"] < 0.05
