"""What each format stored opens and continues. The files in checkpoints/ never change."""

import copy
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_anchor
from support import MINIMAX, STORED, VARIANTS, assert_same, network, train, weights
from torch_anchor._base import shards

FOLDER = STORED / "checkpoints"
RUNS = torch.load(FOLDER / "runs.v1.pt", weights_only=True)
RUNS |= torch.load(FOLDER / "runs.v2.pt", weights_only=True)
RUNS |= torch.load(FOLDER / "release-2.pt", weights_only=True)
RELEASE_3 = torch.load(FOLDER / "release-3.pt", weights_only=True)
RELEASE_4 = torch.load(FOLDER / "release-4.pt", weights_only=True)
RUNS |= RELEASE_3["anchored"] | RELEASE_4["anchored"]
every_run = pytest.mark.parametrize("name", RUNS)


def distance(a, b):
    return sum((x - y).float().square().sum() for x, y in zip(a, b, strict=True)) ** 0.5


def assert_continues(model, optimizer, run):
    # A 16-bit weight may round the other way, which is one unit in its last place.
    close = {"rtol": 2**-7, "atol": 1e-4} if model[0].weight.dtype == torch.bfloat16 else {}
    for block in ("at_iterate", "at_anchor"):
        with getattr(optimizer, block)():
            torch.testing.assert_close(weights(model), run[block], **close)
    train(model, optimizer.train(), 6, start=run["steps"])
    if run["optimizer"]["param_groups"][0].get("adapt"):  # What it had learned is now frozen.
        start = run["model"].values()
        went, missed = (distance(each, run["six_later"]) for each in (start, weights(model)))
        assert missed < 0.6 * went and "adapt" not in optimizer.param_groups[0] | optimizer.defaults
        return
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
MINIMAX_RUNS |= {f"{name} of release 4": run for name, run in RELEASE_4["minimax"].items()}


def built_for(name, params):
    """A load leaves `capturable` as it is, and a captured step rounds in another way."""
    make = MINIMAX.get(name.split()[0], MINIMAX["MinimaxSOAP"])
    return make.func(
        params, **{n: v for n, v in make.keywords.items() if n in ("lr", "capturable")}
    )


def assert_shows(model, optimizer, run):
    for mode in ("eval", "train"):
        getattr(optimizer, mode)()
        assert_same(weights(model), run[mode])


@pytest.mark.parametrize("name", MINIMAX_RUNS)
def test_a_minimax_optimizer_comes_back_with_its_average_and_step_count(name):
    """The steps that follow may differ from the stored ones, since the rule may improve."""
    run = MINIMAX_RUNS[name]
    model = network(run["model"]["0.weight"].dtype, seed=9)
    optimizer = built_for(name, model.parameters())
    model.load_state_dict(run["model"])
    optimizer.load_state_dict(run["optimizer"])
    later = []
    for model, optimizer in ((model, optimizer), pickle.loads(run["pickle"])):  # noqa: B020
        assert_shows(model, optimizer, run)
        later.append(weights(train(model, optimizer, 6, start=40)))
        (group,) = optimizer.state_dict()["param_groups"]
        assert (group["iteration"], group["saved_at"], group["format_version"]) == (46, 46, 5)
        assert group["averaged"][1] > 40 or not group["average"]  # it has not started again
    assert_same(*later)
    if "six_later" in run:
        assert distance(later[0], run["train"]) < 3 * distance(run["six_later"], run["train"])


@pytest.mark.parametrize(
    "name", [n for n in MINIMAX_RUNS if "eval" not in n and "ascending" not in n]
)
def test_the_average_is_exported_from_a_stored_state_dict(name):
    run = MINIMAX_RUNS[name]
    model = network(run["model"]["0.weight"].dtype, seed=9)
    model.load_state_dict(run["model"])
    exported = torch_anchor.averaged_state_dict(model, run["optimizer"])
    assert_same(list(exported.values()), run["eval"])


def test_minimax_soap_goes_on_from_release_4_in_every_shape():
    run = RELEASE_4["shapes"]
    params = [weight.clone() for weight in run["weights"]]
    optimizer = torch_anchor.MinimaxSOAP(params)
    optimizer.load_state_dict(run["optimizer"])
    for _ in range(6):
        for param in params:
            param.grad = param.sin()
        optimizer.step()
    for found, before, wanted in zip(params, run["weights"], run["six_later"], strict=True):
        assert (found - wanted).norm() < 0.75 * (before - wanted).norm()


def test_each_variance_of_release_4_stays_with_its_direction():
    """Outside the eigenbasis, an entry's variance does not depend on the order of the tiles."""
    run = copy.deepcopy(RELEASE_4["shapes"])
    saved, params = run["optimizer"], [*run["weights"], torch.zeros(30_011, 16)]
    thin = {"outputs": (469, 64, 64), "inputs": (1, 16, 16)}  # Today its rows are left alone.
    saved["param_groups"][0]["params"].append("thin")
    saved["state"]["thin"] = saved["state"][0] | {"variance": torch.rand(30_016, 1, 16)}
    table = saved["state"]["thin"]
    table |= dict.fromkeys(table.keys() & {"average", "momentum", "anchor_offset"}, params[-1])
    table |= {f"{m}_{n}": torch.rand(thin[n]) for m in ("basis", "covariance") for n in thin}
    table.pop("basis_kernel", None)
    optimizer, rmsprop = torch_anchor.MinimaxSOAP(params), torch.optim.RMSprop(params)
    optimizer.load_state_dict(saved)
    found = torch_anchor.adam_state_dict(optimizer.state_dict(), rmsprop)["state"].values()
    assert "basis_outputs" not in optimizer.state[params[-1]]
    keys = saved["param_groups"][0]["params"]
    for old, new in zip(map(saved["state"].get, keys), found, strict=True):
        wanted = old["variance"]
        if not (names := [n for n in ("outputs", "kernel", "inputs") if f"basis_{n}" in old]):
            continue
        for name in names:
            axis, basis = ("outputs", "kernel", "inputs").index(name), old[f"basis_{name}"]
            rows = wanted.movedim(axis, 0)
            product = basis.square() @ rows.reshape(*basis.shape[:2], -1)
            wanted = product.view(rows.shape).movedim(0, axis)
        squares = shards.local(new["square_avg"]).flatten(1)
        wanted = wanted.mT.flatten(1)[: len(squares), : squares.shape[1]]
        torch.testing.assert_close(squares, wanted, rtol=1e-4, atol=0)


def test_every_public_name_unpickles():
    game, result, *others = pickle.loads((FOLDER / "objects.v1.pkl").read_bytes())
    assert game.norm_squared(lambda: torch.dot(*game.parameters())) == 2
    assert result.converged and isinstance(result, torch_anchor.SolveResult)
    assert torch_anchor.StepRule(0.5) in others and torch_anchor.Box(-1, 1) in others
    assert torch_anchor.Monitor in others and torch_anchor.solve in others


@pytest.mark.parametrize("release", [2, 3, 4])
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


DISTRIBUTED = {f"MinimaxAdam in {mode} mode": run for mode, run in RELEASE_3["sharded"].items()}
DISTRIBUTED |= {name: run for name, run in MINIMAX_RUNS.items() if "distributed" in run}


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", DISTRIBUTED)
def test_a_minimax_optimizers_distributed_checkpoint_loads(name, tmp_path):
    run, model = DISTRIBUTED[name], network(seed=9)
    dcp.save(run.get("distributed") or run["saved"], checkpoint_id=tmp_path)
    optimizer = MINIMAX.get(name.split()[0], MINIMAX["MinimaxSOAP"])(model.parameters())
    if name.startswith("SOAP-generator"):
        optimizer = torch_anchor.MinimaxSOAP(model.parameters(), player="generator")
    loaded = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
    has_more_state = isinstance(optimizer, torch_anchor.MinimaxAdam)
    planner = dcp.DefaultLoadPlanner(allow_partial_load=has_more_state)
    dcp.load(loaded, checkpoint_id=tmp_path, planner=planner)
    set_state_dict(model, optimizer, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    assert_shows(model, optimizer, run)
    assert train(model, optimizer, 2)[0].weight.isfinite().all()
    assert optimizer.param_groups[0]["averaged"][1] > 7


def test_an_anchor_that_adam_carried_along_does_not_come_back():
    stored = SHARDED["through Adam"]
    weight = stored["weight"].clone()
    optimizer = torch_anchor.AnchoredAdam([weight])
    optimizer.load_state_dict(stored["optimizer"])
    weight.grad = -torch.ones(1)
    optimizer.step()
    assert 0 < weight - stored["weight"] < 0.05
