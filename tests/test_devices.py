"""What a GPU would be asked to do: on fake CUDA tensors, and by counting kernels and host reads."""

import functools

import pytest
import torch
from support import EVERYTHING, MINIMAX
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_anchor import AnchoredAdam, SaddleOperator

SILENT = [name for name, make in EVERYTHING.items() if make.keywords.get("restart") != "adaptive"]
UNCONSTRAINED = [name for name in SILENT if "constraint" not in EVERYTHING[name].keywords]


class Calls(TorchDispatchMode):
    """Records the kernels. On fake tensors it skips in-place list kernels: some have no rule."""

    def __init__(self, fake=False):
        super().__init__()
        self.fake, self.calls = fake, []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name = op.overloadpacket.__name__
        if not op.is_view and op.namespace == "aten" and name != "empty_like":
            self.calls.append((name, args, kwargs or {}))
        if self.fake and name.startswith(("_foreach", "_fused")) and name.endswith("_"):
            return None
        return op(*args, **(kwargs or {}))

    def named(self, *starts):
        return [call for call in self.calls if call[0].startswith(starts)]


def parameters(count, device="cpu", dtype=torch.float32):
    params = [torch.ones(4, device=device, dtype=dtype) for _ in range(count)]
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
    with FakeTensorMode():  # a read from a fake tensor raises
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


def test_an_adam_class_is_built_with_an_lr_on_the_device():
    with FakeTensorMode():
        lr = torch.rand((), device="cuda")
        optimizer = AnchoredAdam(parameters(2, "cuda"), lr, adapt=True)
        (call,) = recorded(optimizer, 1, fake=True).named("_fused")
    assert optimizer.param_groups[0]["lr"] is lr and call[2]["lr"].is_cuda


@pytest.mark.parametrize("name", [*UNCONSTRAINED, "unfused"])
def test_the_number_of_kernels_does_not_grow_with_the_tensors(name):
    make = EVERYTHING.get(name, functools.partial(AnchoredAdam, fused=False))
    optimizers = [make(parameters(count)) for count in (2, 40)]
    for optimizer in optimizers:
        recorded(optimizer, 7 * (name in MINIMAX))  # like Adam, it makes its state as it begins
    few, many = (len(recorded(optimizer).calls) for optimizer in optimizers)
    assert few == many


def test_anchored_adam_is_the_fused_kernel_and_two_more():
    optimizer = AnchoredAdam(parameters(5))
    optimizer.step()
    kernels = [call[0] for call in recorded(optimizer, 1).named("_foreach", "_fused")]
    assert kernels[1:] == ["_foreach_add_", "_fused_adamw_", "_foreach_add_"]  # after the counters


def test_a_compiled_step_gets_its_numbers_without_a_copy_from_the_host():
    from torch_anchor._core.stepping import advance

    with FakeTensorMode(), Calls(fake=True) as calls:
        optimizer = AnchoredAdam(parameters(2, "cuda"))
        assert advance(optimizer, compiling=True) == []  # the first iteration runs eagerly
        ((_, scalars, _),) = advance(optimizer, compiling=True)
    assert {tensor.device.type for tensor in tree_leaves(scalars)} == {"cuda"}
    assert not calls.named("_to_copy")


def test_the_lipschitz_estimate_ignores_the_default_device():
    x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    with torch.device("meta"):
        assert SaddleOperator(x, y).estimate_lipschitz(lambda: 3 * x @ y) == pytest.approx(3)
