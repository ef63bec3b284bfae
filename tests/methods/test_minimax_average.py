"""The average: what eval() shows, and what it leaves alone."""

import copy
import functools
from itertools import product

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from support import (
    MINIMAX,
    assert_same,
    batch,
    every_minimax,
    network,
    snapshot,
    train,
    trained,
    weights,
)
from torch_anchor import Box, MinimaxAdam, MinimaxSOAP, averaged_state_dict

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
plain = MINIMAX["MinimaxAdam"]


def shown(model, optimizer):
    optimizer.eval()
    seen = weights(model)
    optimizer.train()
    return seen


def test_eval_shows_the_documented_average():
    model, optimizer = trained(plain, 0, torch.float64)
    wanted = 0
    for index in range(123):
        wanted += 20 / (20 + index) * (weights(model)[0] - wanted)
        train(model, optimizer, 1, start=index)
    torch.testing.assert_close(shown(model, optimizer)[0], wanted)
    assert (weights(model)[0] - wanted).abs().max() > 1e-3


@every_minimax
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_validating_changes_no_bit_of_the_run(make, dtype):
    model, optimizer = trained(make, 0, dtype)
    for index in range(27):
        before = weights(model)
        with torch.inference_mode():
            optimizer.eval().eval()
        optimizer.train().train()
        assert_same(weights(model), before)
        train(model, optimizer, 1, start=index)
    wanted = trained(make, 27, dtype)
    assert_same([weights(model), shown(model, optimizer)], [weights(wanted[0]), shown(*wanted)])
    assert not torch.equal(shown(model, optimizer)[0], weights(model)[0])


@every_minimax
@pytest.mark.parametrize("way", ["model first", "optimizer first", "copy", "distributed"])
def test_a_checkpoint_in_eval_mode_holds_the_average_and_resumes_bit_for_bit(make, way, tmp_path):
    source, target = trained(make, 22), trained(make, 0 if way == "distributed" else 7)
    average = shown(*source)
    source[1].eval()
    if way == "copy":
        target = copy.deepcopy(source)
    elif way == "distributed":
        dcp.save(dict(zip("mo", get_state_dict(*source), strict=True)), checkpoint_id=tmp_path)
        loaded = dict(zip("mo", get_state_dict(*target), strict=True))
        dcp.load(loaded, checkpoint_id=tmp_path)
        set_state_dict(*target, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    else:
        for part in (0, 1) if way == "model first" else (1, 0):
            target[part].load_state_dict(source[part].state_dict())
    assert_same(weights(target[0]), average)
    train(target[0], target[1].train(), 9, start=22)
    wanted = trained(make, 31)
    assert_same([weights(target[0]), shown(*target)], [weights(wanted[0]), shown(*wanted)])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("later", [0, 9, 40])
@pytest.mark.parametrize("saved_in", ["train", "eval"])
@pytest.mark.parametrize("loaded_in", ["train", "eval"])
def test_eval_shows_the_weights_that_were_loaded(dtype, later, saved_in, loaded_in):
    model, optimizer = trained(plain, 40, dtype)
    getattr(optimizer, saved_in)()
    best = copy.deepcopy(model.state_dict())
    train(model, optimizer.train(), later)
    getattr(optimizer, loaded_in)()
    model.load_state_dict(best)
    optimizer.eval()
    assert_same(model.state_dict(), best)
    if later or saved_in == "train":  # else nothing was changed, and train() goes back
        optimizer.train()
        assert_same(model.state_dict(), best)


@pytest.mark.parametrize("steps", [1, 3, 12])
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_after_a_reset_the_old_weights_are_forgotten(steps, mode):
    model, optimizer = trained(functools.partial(plain, lr=2e-3, relative_step=False), 200)
    getattr(optimizer, mode)()
    model[2].bias.data.fill_(5)  # which torch does not count as a write
    train(model, optimizer.train(), 1)
    train(model, optimizer, steps - 1)
    assert (shown(model, optimizer)[3] - 5).abs().max() < 0.1


@pytest.mark.parametrize("mode", ["train", "eval"])
@pytest.mark.parametrize("value", [0.0, torch.nan])
def test_an_edit_of_one_entry_is_shown_and_kept(mode, value):
    weight = torch.ones(64, 64)
    optimizer, weight.grad = MinimaxAdam([weight]), torch.ones(64, 64)
    for _ in range(20):
        optimizer.step()
    getattr(optimizer, mode)()
    weight[3, 7] = value
    for switch in (optimizer.eval, optimizer.train):
        switch()
        assert weight[3, 7].item() == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize("edit", ["constraint", "clamp", "data", "normalise"])
def test_a_loop_that_projects_keeps_its_average_inside(edit):
    weight, stream = torch.zeros(40), torch.Generator().manual_seed(0)
    optimizer = MinimaxAdam(
        [weight], 0.01, constraint=Box(-0.05, 0.05) if edit == "constraint" else None
    )
    edits = {
        "constraint": lambda: None,
        "clamp": lambda: weight.clamp_(-0.05, 0.05),
        "data": lambda: weight.data.clamp_(-0.05, 0.05),
        "normalise": lambda: weight.div_((weight.norm() / 0.05).clamp(min=1)),
    }
    for _ in range(400):
        weight.grad = torch.randn(40, generator=stream) + torch.linspace(-1, 1, 40)
        optimizer.step()
        edits[edit]()
    last = weight.clone()
    optimizer.eval()
    assert weight.abs().max() <= 0.05 and (weight - last).abs().max() > 1e-3
    assert optimizer.param_groups[0]["averaged"][1] == 400


def test_a_loop_that_never_calls_train_goes_on():
    model, optimizer = trained(plain, 12)
    wanted = copy.deepcopy((model, optimizer))
    for param, twin in zip(model.parameters(), wanted[0].parameters(), strict=True):
        twin.grad = param.grad.clone()
    optimizer.eval().step()
    wanted[1].step()
    assert_same(weights(model), weights(wanted[0]))


def test_without_the_average_it_keeps_no_copy_and_trains_alike():
    model, optimizer = trained(functools.partial(plain, average=False), 40)
    before = snapshot(model, optimizer)
    assert_same(snapshot(model, optimizer.eval()), before)
    assert_same(weights(model), weights(trained(plain, 40)[0]))
    assert "average" not in optimizer.state[model[0].weight]


def test_the_average_may_be_turned_off_and_on_while_it_is_shown():
    model, optimizer = trained(plain, 40)
    last, (group,) = weights(model), optimizer.eval().param_groups
    group["average"] = False
    optimizer.train()
    assert_same(weights(model), last)
    train(model, optimizer, 10)
    assert "average" not in optimizer.state[model[0].weight]
    group["average"] = True
    assert_same(shown(model, optimizer), weights(model))


def test_the_batch_norm_recipe_gives_the_average_its_own_statistics():
    model, inputs = nn.Sequential(network(), nn.BatchNorm1d(2)), batch(0, 4000)
    optimizer = MinimaxAdam(model.parameters(), 0.05)
    train(model, optimizer, 19)
    optimizer.eval()
    wanted = copy.deepcopy(model)(inputs)
    assert (model.eval()(inputs) - wanted).abs().max() > 0.02
    torch.optim.swa_utils.update_bn([inputs], model)
    torch.testing.assert_close(model(inputs), wanted, rtol=0, atol=2e-3)


@pytest.mark.parametrize("decay", [0.5, 0.9, 0.999])
def test_a_number_is_the_decay_of_an_ema_with_a_warm_up(decay):
    model, optimizer = trained(functools.partial(plain, average=decay), 0, torch.float64)
    wanted = 0
    for index in range(250):
        wanted += max(1 - decay, 20 / (20 + index)) * (weights(model)[0] - wanted)
        train(model, optimizer, 1, start=index)
        if index in (0, 3, 249):
            torch.testing.assert_close(shown(model, optimizer)[0], wanted)


def test_each_group_has_its_own_decay():
    model = network()
    layers = zip(model[::2], (0.9, True), strict=True)
    optimizer = plain([{"params": layer.parameters(), "average": kind} for layer, kind in layers])
    mixed = shown(train(model, optimizer, 60), optimizer)
    fixed, usual = (shown(*trained(functools.partial(plain, average=a), 60)) for a in (0.9, True))
    torch.testing.assert_close(mixed, fixed[:2] + usual[2:])


def noisy_steps(optimizer, steps, between=lambda: None):
    for _ in range(steps):
        for param in optimizer.param_groups[0]["params"]:
            param.grad = torch.randn_like(param)
        optimizer.step()
        between()


@pytest.mark.parametrize("shape", [(512, 8), (64, 64), (16, 256), (8, 64)])
@pytest.mark.parametrize("through", ["data", "tensor"])
def test_rewriting_a_few_rows_leaves_the_average_of_the_others(shape, through):
    def run(revives):
        torch.manual_seed(0)
        encoder, codebook = params = [torch.randn(32, 32), torch.randn(shape)]
        optimizer, target = MinimaxAdam(params), codebook.data if through == "data" else codebook
        for row in range(min(shape[0], 20)):
            noisy_steps(optimizer, 10)
            if revives:
                target[row :: max(8, shape[0] // 6)] = 3.0 + row
        optimizer.eval()
        return encoder, optimizer.param_groups[0]["averaged"][1]

    (revived, updates), (undisturbed, wanted) = run(True), run(False)
    assert updates == wanted > 10
    torch.testing.assert_close(revived, undisturbed, rtol=0, atol=1e-3)


def test_a_load_is_still_seen_in_a_loop_that_keeps_reviving_rows():
    torch.manual_seed(0)
    codebook = torch.randn(64, 64)
    optimizer = MinimaxAdam([codebook])
    noisy_steps(optimizer, 100, lambda: codebook.data[torch.randint(64, ())].normal_())
    codebook.data.normal_()
    noisy_steps(optimizer, 1)
    assert optimizer.param_groups[0]["averaged"][1] == 1


@pytest.mark.parametrize("capturable", [False, True])
@pytest.mark.parametrize("average", [True, 0.99])
@pytest.mark.parametrize("spoilt", [slice(None), 5], ids=["all", "one"])
def test_the_average_recovers_from_nan(capturable, average, spoilt):
    torch.manual_seed(0)
    weight = torch.randn(2000)
    optimizer = MinimaxAdam([weight], average=average, capturable=capturable)
    noisy_steps(optimizer, 30)
    weight[spoilt] = torch.nan
    noisy_steps(optimizer, 15)
    weight.nan_to_num_(1.0)
    for steps in (1, 300):
        noisy_steps(optimizer, steps)
        last = weight.clone()
        optimizer.eval()
        assert (weight - last).abs().max() < 0.1
        is_averaged = weight[5] != last[5]
        optimizer.train()
        assert_same(weight, last)
    assert is_averaged


def test_a_loop_that_clamps_has_its_average_just_after_a_resume():
    model, optimizer = trained(plain, 40)
    resumed = plain(model.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    for _ in range(3):
        train(model, resumed, 1)
        with torch.no_grad():
            for param in model.parameters():
                param.clamp_(-9, 9)
        assert not any(map(torch.equal, shown(model, resumed), weights(model)))


DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.float16]


@pytest.mark.parametrize("saved_as, dtype", [*product(DTYPES[:2], DTYPES), (DTYPES[2], DTYPES[1])])
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_a_resume_in_another_dtype_keeps_the_average_and_the_training_weights(
    saved_as, dtype, mode
):
    model, optimizer = trained(plain, 40, saved_as)
    wanted = [shown(model, optimizer), weights(model)]
    getattr(optimizer, mode)()
    twin = copy.deepcopy(model).to(dtype)
    resumed = plain(twin.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    found = [shown(twin, resumed), weights(twin)]
    error = max(torch.finfo(dtype).eps, torch.finfo(saved_as).eps)
    torch.testing.assert_close(found, wanted, rtol=error, atol=1e-7, check_dtype=False)


@pytest.mark.parametrize("shape", [(6, 6), (3, 400_000)])
@pytest.mark.parametrize("edit", ["rows", "columns", "signs", "one bit"])
def test_any_edit_in_eval_mode_stays(shape, edit):
    weight = torch.randn(shape)
    optimizer = MinimaxAdam([weight], average=0.9)
    noisy_steps(optimizer, 3)
    optimizer.eval()
    nudged = weight.clone()
    nudged.view(torch.int32)[-1, -1] += 1
    edits = {"rows": weight.flip(0), "columns": weight.flip(1), "signs": -weight, "one bit": nudged}
    weight.data.copy_(edits[edit])
    optimizer.train()
    assert_same(weight, edits[edit])


@every_minimax
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_the_averaged_state_dict_is_what_eval_shows_and_touches_nothing(make, dtype, mode):
    model, optimizer = trained(make, 30, dtype)
    wanted = dict(zip(model.state_dict(), shown(model, optimizer), strict=True))
    getattr(optimizer, mode)()
    before, versions = snapshot(model, optimizer), [p._version for p in model.parameters()]
    found = [averaged_state_dict(model, source) for source in (optimizer, optimizer.state_dict())]
    assert_same(snapshot(model, optimizer), before)
    assert [p._version for p in model.parameters()] == versions
    train(model, optimizer.train(), 7)
    assert_same(found, [wanted, wanted])


@pytest.mark.parametrize("way", ["names", "distributed", "params", "frozen"])
def test_a_saved_optimizer_is_matched_with_the_model(way):
    model = nn.Sequential(network(), nn.BatchNorm1d(2))
    model[0][0].requires_grad_(way != "frozen")
    params = [p for p in model.parameters() if p.requires_grad]
    given = list(model.named_parameters()) if way == "names" else params
    groups = [{"params": given[3:]}, {"params": given[:3]}]
    optimizer = plain(params if way == "frozen" else groups)
    train(model, optimizer, 20)
    saved = get_state_dict(model, optimizer)[1] if way == "distributed" else optimizer.state_dict()
    if way == "params":
        with pytest.raises(ValueError, match="cannot be matched.*params="):
            averaged_state_dict(model, saved)
    found = averaged_state_dict(model, saved, params[3:] + params[:3] if way == "params" else None)
    optimizer.eval()
    assert_same(found, model.state_dict())


def test_an_export_that_cannot_give_the_average_says_why():
    model, optimizer = trained(plain, 20)
    for other in (torch.optim.Adam(model.parameters()), plain(model.parameters(), average=False)):
        for source in (other, other.state_dict()):
            with pytest.raises(ValueError, match="keeps no average"):
                averaged_state_dict(model, source)
    with pytest.raises(ValueError, match="none of this model's"):
        averaged_state_dict(network(), optimizer)
    with pytest.raises(ValueError, match="between eval.. and train.."):
        averaged_state_dict(network(), optimizer.eval().state_dict())


def test_a_load_keeps_declared_state_in_its_own_dtype():
    model, optimizer = trained(MINIMAX["user's"], 4, torch.bfloat16)
    resumed = MINIMAX["user's"](model.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    entry = resumed.state[model[0].weight]
    assert entry["total"].item() == sum([1 / 3] * 4) and entry["mean"].dtype is torch.float32


@pytest.mark.parametrize("kind", [MinimaxSOAP, MinimaxAdam])
def test_a_saved_average_does_not_go_to_another_network_of_the_same_shape(kind):
    model = nn.ModuleList([network(seed=0), network(seed=1)])
    params = [*model[1].parameters(), *model[0].parameters()]
    optimizer = kind(params)
    for _ in range(30):
        for param in params:
            param.grad = torch.randn_like(param)
        optimizer.step()
    with pytest.raises(ValueError, match="as params="):
        averaged_state_dict(model, optimizer.state_dict())
    found = averaged_state_dict(model, optimizer.state_dict(), params)
    assert_same(found, averaged_state_dict(model, optimizer))
