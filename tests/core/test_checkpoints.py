"""Saving, loading, copying and refusing."""

import contextlib
import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from support import (
    CLASSES,
    EVERYTHING,
    ROOT,
    assert_same,
    every_class,
    every_class_and_minimax,
    every_variant,
    every_variant_and_minimax,
    network,
    snapshot,
    train,
    trained,
    weights,
)
from torch_anchor import EAG, AnchoredAdam, AnchoredExtraAdam

pytestmark = pytest.mark.usefixtures("device")
TESTS = ROOT / "tests"
DTYPES = [torch.float32, torch.bfloat16]

RESUME = """
import sys, torch
from support import EVERYTHING, network, train, weights
torch.set_default_device(sys.argv[2])
results = []
for name, dtype, steps, model_state, state in torch.load(sys.argv[1], weights_only=True):
    model = network(dtype, seed=99)
    optimizer = EVERYTHING[name](model.parameters())
    model.load_state_dict(model_state)
    optimizer.load_state_dict(state)
    results.append(weights(train(model, optimizer, 14 - steps, start=steps)))
torch.save(results, sys.argv[1])
"""


def test_a_fresh_process_continues_bit_for_bit_from_any_phase(tmp_path, device):
    saved, wanted = [], []
    for name, make in EVERYTHING.items():
        for dtype in DTYPES:
            model, optimizer = trained(make, 0, dtype)
            phases = 8 if dtype == torch.float32 else 3  # Sixteen bits add only a remainder.
            for steps in range(phases):
                states = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
                saved.append((name, dtype, steps, *states))
                train(model, optimizer, 1, start=steps)
            wanted += [weights(trained(make, 14, dtype)[0])] * phases
    path = tmp_path / "runs.pt"
    torch.save(saved, path)
    subprocess.run([sys.executable, "-c", RESUME, path, device], cwd=TESTS, check=True)
    assert_same(torch.load(path), wanted)


@every_variant_and_minimax
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_continue_bit_for_bit(make, dtype, clone):
    wanted = snapshot(*trained(make, 9, dtype))
    for steps in range(5):
        model, optimizer = clone(trained(make, steps, dtype))
        with getattr(optimizer, "at_iterate", contextlib.nullcontext)():
            pass
        train(model, optimizer, 9 - steps, start=steps)
        assert_same(snapshot(model, optimizer), wanted)


@every_variant_and_minimax
def test_a_loaded_optimizer_shares_no_tensor_with_its_source(make):
    source, target = trained(make, 3), trained(make, 0)
    before = snapshot(*source)
    target[1].load_state_dict(source[1].state_dict())
    train(*target, 4)
    assert_same(snapshot(*source), before)


@every_variant
def test_state_has_the_same_keys_and_tensors_at_all_times(make):
    model, optimizer = trained(make, 0)

    def layout():
        state = [optimizer.state[param] for param in model.parameters()]
        pointers = [{name: tensor.data_ptr() for name, tensor in s.items()} for s in state]
        return pointers, sorted(optimizer.param_groups[0])

    first = layout()
    assert all(first[0])
    for index in range(8):
        train(model, optimizer, 1, start=index)
        assert layout() == first


def damage_group(**changes):
    return lambda saved: saved["param_groups"][0].update(changes)


DAMAGE = {
    "saved by Other": damage_group(method="Other"),
    "format version 3.*Upgrade": damage_group(format_version=3),
    "anchor='sideways'": damage_group(anchor="sideways"),
    "groups of": damage_group(params=[0, 1]),
    r"shape \(7,\)": lambda saved: saved["state"][3].update(anchor=torch.zeros(7)),
    r"lacks \['anchor'\]": lambda saved: saved["state"][3].pop("anchor"),
    r"lacks \['age'\]": lambda saved: saved["param_groups"][0].pop("age"),
    "'state' and 'param_groups'": lambda saved: saved.pop("state"),
}


@every_class
@pytest.mark.parametrize("cause", DAMAGE)
def test_a_wrong_checkpoint_is_refused_with_its_cause_and_changes_nothing(make, cause):
    saved, run = trained(make, 4)[1].state_dict(), trained(make, 1)
    DAMAGE[cause](saved)
    before = snapshot(*run)
    with pytest.raises(ValueError, match=cause):
        run[1].load_state_dict(saved)
    assert_same(snapshot(*run), before)


@pytest.mark.parametrize("name", CLASSES)
def test_checkpoints_of_other_classes_are_refused(name):
    others = {**CLASSES, "outside": torch.optim.NAdam}
    if "Adam" not in name:
        others["from outside"] = torch.optim.Adam
    for other in others.keys() - {name}:
        with pytest.raises(ValueError, match=f"{other}.* this is {name}"):
            trained(CLASSES[name], 0)[1].load_state_dict(trained(others[other], 1)[1].state_dict())


@pytest.mark.parametrize("kind", [AnchoredAdam, AnchoredExtraAdam])
@pytest.mark.parametrize("adam", [torch.optim.Adam, torch.optim.AdamW])
def test_a_run_switches_from_adam_and_keeps_its_moments(kind, adam):
    model, old = trained(lambda p: adam(p, 0.003, (0.5, 0.9), amsgrad=True), 5)
    twin = copy.deepcopy(model)
    new = kind(twin.parameters())
    new.load_state_dict(old.state_dict())
    for before, after in zip(model.parameters(), twin.parameters(), strict=True):
        for name, value in old.state[before].items():
            assert torch.equal(new.state[after][name].cpu(), value.cpu())
    group = new.param_groups[0]
    assert (group["lr"], group["betas"], group["anchor"]) == (0.003, (0.5, 0.9), "average")
    assert group["decoupled_weight_decay"] == (adam is torch.optim.AdamW)
    # There is no jump: the first move is as long as Adam's next one, to within the look-ahead.
    start = weights(model)[0]
    moves = [weights(train(m, o, 1, start=5))[0] - start for m, o in ((model, old), (twin, new))]
    assert torch.cosine_similarity(*map(torch.flatten, moves), dim=0) > 0.99
    assert 0.4 < moves[1].norm() / moves[0].norm() < 2.5


def test_an_old_adam_checkpoint_that_may_be_adamw_warns():
    saved = trained(lambda params: torch.optim.AdamW(params, weight_decay=0.1), 2)[1].state_dict()
    saved["param_groups"][0].pop("decoupled_weight_decay", None)
    with pytest.warns(UserWarning, match="decoupled_weight_decay=True"):
        trained(AnchoredAdam, 0)[1].load_state_dict(saved)


def test_a_path_is_no_checkpoint():
    with pytest.raises(TypeError, match="got a str.*torch.load"):
        trained(AnchoredAdam, 0)[1].load_state_dict("run.pt")


def test_numpy_options_do_not_spoil_a_checkpoint():
    optimizer = EAG(network().parameters(), lipschitz=np.float64(2), restart=np.int64(5))
    torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: np.float32(0.5))
    optimizer.step()
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    assert torch.load(file, weights_only=True)["param_groups"][0]["restart"] == 5


@every_class_and_minimax
def test_the_users_load_hooks_see_the_whole_state(make):
    _, optimizer = trained(make, 0)
    seen = []
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: seen.append(len(saved["state"])))
    optimizer.register_load_state_dict_post_hook(lambda loaded: seen.append(len(loaded.state)))
    optimizer.load_state_dict(trained(make, 2)[1].state_dict())
    assert seen == [4, 4]


@every_variant_and_minimax
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flatten", [False, True])
def test_a_distributed_checkpoint_with_a_frozen_layer_resumes(make, flatten, tmp_path):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    source, target = trained(make, 3), trained(make, 0)
    for model, _ in (source, target):
        model[0].requires_grad_(False)
    train(*source, 2)
    saved, loaded = (
        dict(zip("mo", get_state_dict(*run, options=options), strict=True))
        for run in (source, target)
    )
    dcp.save(saved, checkpoint_id=tmp_path)
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(
        *target, model_state_dict=loaded["m"], optim_state_dict=loaded["o"], options=options
    )
    assert_same(weights(train(*target, 5)), weights(train(*source, 5)))
