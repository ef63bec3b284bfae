"""What a GPU would be asked to do: on fake CUDA tensors, and by counting kernels and host reads."""

import functools
from types import SimpleNamespace

import pytest
import torch
from torch.utils._pytree import tree_leaves

from benchmarks.cost.models import GANS
from benchmarks.cost.operations import Calls, fake_tensors, in_eval_and_train, in_steps
from support import EVERYTHING, MINIMAX, network, train, trained, weights
from torch_anchor import (
    EAG,
    L1,
    AnchoredAdam,
    Ball,
    Box,
    MinimaxAdam,
    MinimaxSOAP,
    NonNegative,
    SaddleOperator,
    Simplex,
)

SILENT = [name for name, make in EVERYTHING.items() if make.keywords.get("restart") != "adaptive"]
SILENT = [name for name in SILENT if "user's" not in name]  # which step one tensor at a time


def parameters(count, device="cpu", dtype=torch.float32, layout=torch.contiguous_format):
    like = {"device": device, "dtype": dtype, "memory_format": layout}
    params = [torch.empty(2, 3, 2, 2, **like).fill_(1) for _ in range(count)]
    for param in params:
        param.grad = torch.ones_like(param)
    return params


def recorded(optimizer, steps=8, fake=False):
    with Calls(fake) as calls:
        for _ in range(steps):
            optimizer.step()
    return calls


@pytest.mark.parametrize("name", SILENT)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_step_reads_nothing_and_mixes_no_dtypes(name, dtype):
    calls = recorded(EVERYTHING[name](parameters(3, dtype=dtype)))
    assert not calls.named("_local_scalar_dense")
    for kernel, args, _ in calls.named("_foreach"):
        dtypes = {tensor.dtype for tensor in tree_leaves(args) if torch.is_tensor(tensor)}
        assert len(dtypes) == 1 or kernel == "_foreach_copy_", kernel


@pytest.mark.parametrize("name", SILENT)
@pytest.mark.parametrize("tensor_lr", [False, True])
def test_on_cuda_every_kernel_gets_tensors_of_that_device_and_none_waits(name, tensor_lr):
    with fake_tensors():  # a read from a fake tensor raises
        optimizer = EVERYTHING[name](parameters(3, "cuda"))
        if tensor_lr:
            optimizer.param_groups[0]["lr"] = torch.rand(1, device="cuda")
        for entry in optimizer.state.values():  # as ZeRO's loader and Lightning's move leave it
            entry.update({"step": torch.zeros(())} if "step" in entry else {})
        recorded(optimizer, 1, fake=True)
        calls = recorded(optimizer, fake=True)
    assert calls.named("_foreach")
    for kernel, args, options in calls.calls:
        tensors = filter(torch.is_tensor, tree_leaves((args, options)))
        assert {tensor.device.type for tensor in tensors} <= {"cuda"}, kernel


def test_without_the_fused_kernel_the_lists_hold_tensors_of_matching_shapes():
    """With any other list, CUDA would launch a kernel for each tensor."""
    with fake_tensors():
        optimizer = AnchoredAdam(parameters(3, "cuda"), fused=False)
        calls = recorded(optimizer, fake=True).named("_foreach_mul")
    pairs = [zip(*args, strict=True) for _, args, _ in calls if isinstance(args[1], list | tuple)]
    assert pairs and all(a.shape == b.shape for pair in pairs for a, b in pair)


@pytest.mark.parametrize("make", [MinimaxAdam, AnchoredAdam])
@pytest.mark.parametrize("fused", [None, True])
def test_a_checkpoint_has_the_counters_where_adam_wants_them(make, fused, monkeypatch):
    monkeypatch.setattr("torch_anchor._base.checkpoint.most_steps", lambda _: 1)
    monkeypatch.setattr("torch_anchor._soap.adam._with_adams_bias", lambda entries, *_: entries)
    with fake_tensors():
        optimizer = make(parameters(2, "cuda"), fused=fused)
        recorded(optimizer, 1, fake=True)
        for name in {"averaged"} & optimizer.param_groups[0].keys():
            optimizer.param_groups[0][name] = ()  # a fake tensor has no values to save
        saved = optimizer.state_dict()
    assert [entry["step"].is_cuda for entry in saved["state"].values()] == [bool(fused)] * 2
    assert all(entry["step"].is_cuda for entry in optimizer.state.values())


def test_an_adam_class_is_built_with_an_lr_on_the_device():
    with fake_tensors():
        lr = torch.rand((), device="cuda")
        optimizer = AnchoredAdam(parameters(2, "cuda"), lr)
        (call,) = recorded(optimizer, 1, fake=True).named("_fused")
    assert optimizer.param_groups[0]["lr"] is lr and call[2]["lr"].is_cuda


@pytest.mark.parametrize("name", [*SILENT, "unfused"])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_the_number_of_kernels_does_not_grow_with_the_tensors(name, layout):
    make = EVERYTHING.get(name, functools.partial(AnchoredAdam, fused=False))
    optimizers = [make(parameters(count, layout=layout)) for count in (2, 40)]
    for optimizer in optimizers:
        recorded(optimizer, 7 * (name in MINIMAX))  # like Adam, it makes its state as it begins
    few, many = (len(recorded(optimizer).calls) for optimizer in optimizers)
    assert few == many


def test_a_step_on_resnet_18_has_few_launches_and_factorises_once_for_each_width(monkeypatch):
    monkeypatch.setattr("benchmarks.cost.operations.AGE", 1018)
    monkeypatch.setattr("benchmarks.cost.operations.STEPS", 6)
    counts = in_steps(GANS["ResNet-18"]())
    assert counts["Launches in an ordinary step"] <= 100
    assert counts["Factorisations in it"] == 3 * len({64, 50, 49, 9, 3})  # in three rounds


def test_eval_and_train_take_no_launch_for_each_tensor():
    few, many = (in_eval_and_train([[(6, 5), (6,)] * count]) for count in (2, 40))
    assert few == many < 100


@pytest.mark.parametrize("clamps", [False, True])
@pytest.mark.parametrize("steps_before", [61, 62, 63, 64])
def test_on_a_device_a_load_starts_the_average_again_and_a_clamp_does_not(
    steps_before, clamps, monkeypatch
):
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    model, optimizer = trained(MinimaxSOAP, 0)

    def go_on(steps):
        for index in range(steps):
            train(model, optimizer, 1, index)
            for param in model.parameters() if clamps else ():
                param.data.clamp_(-0.3, 0.3)
        return optimizer.param_groups[0]["averaged"][1]

    assert go_on(steps_before) >= steps_before - 7 * clamps  # The first clamp is large.
    for param, other in zip(model.parameters(), network(seed=1).parameters(), strict=True):
        param.data.copy_(other)
    go_on(1)
    last, average = weights(model), weights(trained(MinimaxSOAP, steps_before)[0])
    optimizer.eval()
    assert (weights(model)[0] - last[0]).norm() < 0.3 * (average[0] - last[0]).norm()
    assert go_on(7) <= 8


CONSTRAINTS = [Box(-0.1), Box(-0.1, [0.1, 0.2]), NonNegative(), Simplex(), Ball(0.5), L1(0.5)]


@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=repr)
def test_a_constraint_takes_few_kernels_and_treats_each_tensor_by_itself(constraint):
    def run(count, constraint):
        torch.manual_seed(0)
        params = [torch.randn(shape) for shape in [(3, 2), (2,)] * count]
        for param in params:
            param.grad = torch.randn_like(param)
        return params, len(recorded(EAG(params, 0.1, constraint=constraint)).calls)

    (params, many), (_, few) = run(12, constraint), run(2, constraint)
    assert few == many
    torch.testing.assert_close(params, run(12, lambda x, step: constraint(x, step))[0])


@pytest.mark.parametrize("name", SILENT)
def test_only_a_capturable_optimizer_steps_during_a_graph_capture(name, monkeypatch):
    with fake_tensors():
        optimizer = EVERYTHING[name](parameters(2, "cuda"))
        recorded(optimizer, 3, fake=True)
        stream, cuda = SimpleNamespace(is_capturing=lambda: True), torch.device("cuda")
        monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: cuda)
        monkeypatch.setattr(torch.accelerator, "current_stream", lambda: stream)
        for question in ("is_available", "is_current_stream_capturing"):
            monkeypatch.setattr(torch.cuda, question, lambda: True)
        if optimizer.defaults.get("capturable"):
            assert recorded(optimizer, 1, fake=True).named("_foreach")
            return
        with Calls(fake=True) as calls, pytest.raises(RuntimeError, match="graph capture"):
            optimizer.step()
        assert not calls.calls


def test_anchored_adam_is_the_fused_kernel_and_two_more():
    optimizer = AnchoredAdam(parameters(5))
    optimizer.step()
    kernels = [call[0] for call in recorded(optimizer, 1).named("_foreach", "_fused")]
    assert kernels[1:] == ["_foreach_add_", "_fused_adamw_", "_foreach_add_"]  # after the counters


def test_a_compiled_step_gets_its_numbers_without_a_copy_from_the_host():
    from torch_anchor._anchored.core.stepping import advance

    with fake_tensors(), Calls(fake=True) as calls:
        optimizer = AnchoredAdam(parameters(2, "cuda"))
        assert advance(optimizer, compiling=True) == []  # the first iteration runs eagerly
        ((_, scalars, _),) = advance(optimizer, compiling=True)
    assert {tensor.device.type for tensor in tree_leaves(scalars)} == {"cuda"}
    assert not calls.named("_to_copy")


def test_the_lipschitz_estimate_ignores_the_default_device():
    x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    with torch.device("meta"):
        assert SaddleOperator(x, y).estimate_lipschitz(lambda: 3 * x @ y) == pytest.approx(3)
