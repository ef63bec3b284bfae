"""One grid on torch's Adam and on ours: whatever Adam takes, they take."""

import copy
import functools
import inspect
import io
import warnings

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from omegaconf import OmegaConf
from torch.distributed.checkpoint import state_dict as sharded
from torch.distributed.checkpoint.default_planner import DefaultLoadPlanner

from support import assert_same, batch, loss_on, network, train, trained, weights
from torch_anchor import (
    EAG,
    FEG,
    AnchoredAdam,
    AnchoredAdamW,
    AnchoredExtraAdam,
    MinimaxAdam,
    MinimaxAdamW,
)

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
OURS = {
    "AnchoredAdam": AnchoredAdam,
    "AnchoredAdamW": AnchoredAdamW,
    "AnchoredExtraAdam": AnchoredExtraAdam,
    "fixed": functools.partial(AnchoredAdam, anchor="fixed"),
    "MinimaxAdam": MinimaxAdam,
    "MinimaxAdamW": MinimaxAdamW,
}
ALL = {"Adam": torch.optim.Adam, **OURS}
ours = pytest.mark.parametrize("make", OURS.values(), ids=OURS)
adam_and_ours = pytest.mark.parametrize("make", ALL.values(), ids=ALL)


def saved_and_read(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def pushed(optimizer, steps, slope=-1.0):
    (weight,) = optimizer.param_groups[0]["params"]
    start = weight.item()
    for _ in range(steps):
        weight.grad = torch.full_like(weight, slope)
        optimizer.step()
    return weight.item() - start


@adam_and_ours
@pytest.mark.parametrize("sequence", [list, np.array, OmegaConf.create])
def test_betas_may_be_any_sequence(make, sequence):
    given, plain = (
        trained(lambda p, b=b: make(p, betas=b([0.5, 0.75])), 3) for b in (sequence, tuple)
    )
    assert_same(weights(given[0]), weights(plain[0]))
    if make is not torch.optim.Adam:
        assert saved_and_read(given[1].state_dict())["param_groups"][0]["betas"] == (0.5, 0.75)


@adam_and_ours
def test_a_negative_lr_ascends_in_a_group_and_is_refused_in_the_constructor(make):
    def run(**options):
        model = network()
        return weights(
            train(
                model, make([{"params": model.parameters(), **options}], 0.01, weight_decay=0), 12
            )
        )

    torch.testing.assert_close(run(lr=-0.01), run(maximize=True))
    with pytest.raises(ValueError, match="-0.01"):
        make(network().parameters(), lr=-0.01)


@pytest.mark.parametrize("make", [*ALL.values(), EAG, FEG])
def test_a_scheduler_may_round_below_zero(make):
    model, optimizer = trained(functools.partial(make, lr=0.01), 2)
    optimizer.param_groups[0]["lr"] = -1e-9
    make(model.parameters(), lr=0.01).load_state_dict(optimizer.state_dict())
    assert weights(train(model, optimizer, 2))[0].isfinite().all()


@adam_and_ours
def test_other_codes_entries_in_the_state_are_kept_saved_and_loaded(make):
    model, optimizer = trained(make, 1)
    entry = optimizer.state[model[0].bias]
    entry.update(slow=torch.ones(6), count=3)
    optimizer.state["total"] = 5
    train(model, optimizer, 2)
    twin, resumed = trained(make, 0)
    resumed.load_state_dict(saved_and_read(optimizer.state_dict()))
    assert optimizer.state[model[0].bias] is entry and resumed.state["total"] == 5
    for kept in (entry, resumed.state[twin[0].bias]):
        assert kept["count"] == 3 and kept["slow"].sum() == 6


@pytest.mark.peers
@adam_and_ours
def test_timms_lookahead_pulls_back_and_resumes(make):
    from timm.optim import Lookahead

    def wrapped():
        return Lookahead(make([torch.zeros(1)], lr=0.01), alpha=0.0, k=4)

    optimizer = wrapped()
    if make is not ALL["Adam"]:  # which would drop the keys of an old timm's wrapper
        optimizer.load_state_dict(make([torch.zeros(1)], lr=0.01).state_dict())
    assert pushed(optimizer, 4) > 0 and pushed(optimizer, 8) == 0
    wrapped().load_state_dict(optimizer.state_dict())


@adam_and_ours
def test_the_users_dict_is_the_group(make):
    group = {"params": [torch.zeros(1)]}
    optimizer = make([group], lr=0.01)
    group["lr"] *= 0
    assert optimizer.param_groups[0] is group and pushed(optimizer, 4) == 0


def test_the_same_dicts_may_build_one_optimizer_after_another():
    groups = [{"params": [torch.zeros(1)], "name": "x"}]
    first = EAG(groups, lr=0.1)
    pushed(first, 3)
    second = AnchoredAdam(groups, lr=0.2)
    assert (second.param_groups[0]["lr"], second.param_groups[0]["name"]) == (0.2, "x")
    assert (second.iteration, second.param_groups[0]["anchor"]) == (0, "average")
    assert (first.iteration, first.phase, first.param_groups[0]["lr"]) == (1, 1, 0.1)


@ours
def test_a_key_of_the_users_that_is_overwritten_gives_a_warning(make):
    with pytest.warns(UserWarning, match=r"\['iteration', 'method'\]") as caught:
        make([{"params": [torch.zeros(1)], "method": "warm-up", "iteration": 3, "adapter": 1}])
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        make(make([torch.zeros(1)]).param_groups)


@adam_and_ours
def test_a_step_tells_autograd_that_the_weights_have_changed(make):
    model, optimizer = trained(make, 2)
    optimizer.param_groups[0]["push"] = 0
    stale = loss_on(model, batch(0))
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@adam_and_ours
def test_a_checkpoint_goes_through_adam_and_back(make):
    weight, saved = torch.zeros(1), None
    for kind, steps in ((make, 31), (torch.optim.Adam, 300), (make, 10)):
        optimizer = kind([weight], lr=0.01, weight_decay=0)
        if saved:
            optimizer.load_state_dict(saved)
        moved, saved = pushed(optimizer, steps), saved_and_read(optimizer.state_dict())
    assert 0.02 < moved < 0.01 * 10 * 30 and weight > 3


@ours
def test_a_run_that_began_under_adam_resumes_bit_for_bit(make):
    model, adam = trained(torch.optim.Adam, 9)
    optimizer = make(model.parameters())
    optimizer.load_state_dict(adam.state_dict())
    twin = copy.deepcopy(train(model, optimizer, 5))
    resumed = make(twin.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    assert_same(weights(train(twin, resumed, 5)), weights(train(model, optimizer, 5)))


@pytest.fixture
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@adam_and_ours
@pytest.mark.parametrize("way", ["files", "full", "zero"])
def test_adams_distributed_checkpoints_load(make, way, tmp_path, one_rank):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    model, adam = trained(lambda params: torch.optim.Adam(params, 0.01, (0.5, 0.9)), 5)
    twin, plain = copy.deepcopy(model), copy.deepcopy(model)
    wanted, optimizer = make(plain.parameters()), make(twin.parameters())
    wanted.load_state_dict(copy.deepcopy(adam.state_dict()))
    for optimizer_ in (wanted, adam):
        optimizer_.zero_grad()
    options = sharded.StateDictOptions(full_state_dict=way == "full")
    saved = sharded.get_optimizer_state_dict(model, adam, options=options)
    if way == "files":
        dcp.save(saved, checkpoint_id=tmp_path)
        saved = sharded.get_optimizer_state_dict(twin, optimizer)
        dcp.load(saved, checkpoint_id=tmp_path, planner=DefaultLoadPlanner(allow_partial_load=True))
    if way == "zero":
        kind, keywords = getattr(make, "func", make), getattr(make, "keywords", {})
        optimizer = ZeroRedundancyOptimizer(twin.parameters(), kind, lr=0.01, **keywords)
        optimizer.load_state_dict(copy.deepcopy(adam.state_dict()))
    else:
        sharded.set_optimizer_state_dict(twin, optimizer, saved, options=options)
    torch.testing.assert_close(
        weights(train(twin, optimizer, 12)), weights(train(plain, wanted, 12))
    )


def test_a_hook_may_open_a_view_under_zero(one_rank):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    model = network()
    optimizer = ZeroRedundancyOptimizer(model.parameters(), AnchoredExtraAdam)
    optimizer.optim.register_step_post_hook(lambda inner, *_: inner.anchors(inner.param_groups[0]))
    assert_same(weights(train(model, optimizer, 5)), weights(trained(AnchoredExtraAdam, 5)[0]))


@pytest.mark.parametrize("make", [*ALL.values(), functools.partial(EAG, lr=0.1)])
@pytest.mark.parametrize("idle", [0, 2])
def test_a_full_state_dict_resumes(make, idle, one_rank):
    def step(model, optimizer):
        optimizer.zero_grad()
        loss_on(model, batch(0)).backward()
        for param in list(model.parameters())[:idle]:
            param.grad = None
        optimizer.step()
        optimizer.zero_grad()

    options = sharded.StateDictOptions(full_state_dict=True)
    model, optimizer = trained(make, 2)
    step(model, optimizer)
    saved = copy.deepcopy(sharded.get_optimizer_state_dict(model, optimizer, options=options))
    twin = copy.deepcopy(model)
    resumed = make(twin.parameters())
    sharded.set_optimizer_state_dict(twin, resumed, saved, options=options)
    assert resumed.param_groups[0].get("idle") == optimizer.param_groups[0].get("idle")
    assert_same(weights(train(twin, resumed, 3)), weights(train(model, optimizer, 3)))


@adam_and_ours
def test_parameters_that_are_swapped_out_leave_no_state(make):
    optimizer = make([torch.zeros(1)])
    optimizer.param_groups[0]["params"] = [torch.zeros(1)]
    pushed(optimizer, 1)
    assert [key is optimizer.param_groups[0]["params"][0] for key in optimizer.state] == [True]


@pytest.mark.parametrize(
    "kind, theirs", [(AnchoredAdam, torch.optim.Adam), (AnchoredAdamW, torch.optim.AdamW)]
)
@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.3, "amsgrad": True, "maximize": True}])
def test_without_a_push_it_is_torchs_optimizer_with_its_defaults(kind, theirs, fused, options):
    wanted = inspect.signature(theirs).parameters.values()
    given = list(inspect.signature(kind).parameters.values())[: len(wanted)]
    assert [(p.name, p.kind, p.default) for p in given] == [
        (p.name, p.kind, p.default) for p in wanted
    ]
    runs = (functools.partial(kind, push=0, fused=fused), theirs)
    models = (trained(functools.partial(make, **options), 20, torch.float64)[0] for make in runs)
    torch.testing.assert_close(*map(weights, models), rtol=0, atol=1e-12)


def test_adamw_takes_the_checkpoint_of_anchored_adam():
    model, old = trained(
        functools.partial(AnchoredAdam, weight_decay=0.1, decoupled_weight_decay=True), 4
    )
    twin = copy.deepcopy(model)
    new = AnchoredAdamW(twin.parameters())
    new.load_state_dict(old.state_dict())
    assert_same(weights(train(twin, new, 3)), weights(train(model, old, 3)))
