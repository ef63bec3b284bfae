"""The minimax optimizers on each device there is. `make gpu-report` runs these on a GPU."""

import contextlib
import copy

import pytest
import torch

from support import assert_same
from torch_anchor import MinimaxAdam, MinimaxSOAP
from torch_anchor._soap.qr import q_factor

SHAPES = [(128, 64, 3, 3), (96, 80), (96, 80), (7,), ()]
every_class = pytest.mark.parametrize("make", [MinimaxSOAP, MinimaxAdam])


def random_tensors(seed, device, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=generator).to(device, dtype) for shape in SHAPES]


def descend(optimizer, targets, steps):
    """Minimise the distance to the targets, and return what is left of it."""
    params = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        for param, target in zip(params, targets, strict=True):
            param.grad = param - target
        optimizer.step()
    return torch.stack([param.grad.float().norm() for param in params]).norm()


def started(make, device, dtype=torch.float32):
    optimizer = make(random_tensors(0, device, dtype), lr=0.02)
    return optimizer, random_tensors(1, device, dtype)


@contextlib.contextmanager
def tf32():
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


@every_class
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_it_gets_as_far_as_in_double_precision_on_a_cpu(make, dtype, single_precision_device):
    reference = started(make, "cpu", torch.float64)
    first, wanted = descend(*reference, 1), descend(*reference, 59)
    found = descend(*started(make, single_precision_device, dtype), 60)
    assert (first - found.cpu()) / (first - wanted) == pytest.approx(1, abs=0.1)


def test_the_bases_stay_orthogonal_under_tf32_and_autocast(single_precision_device):
    optimizer, targets = started(MinimaxSOAP, single_precision_device)
    with tf32(), torch.autocast(single_precision_device, torch.float16):
        descend(optimizer, targets, 10)
    entries = optimizer.state.values()
    bases = [value.cpu() for entry in entries for name, value in entry.items() if "basis" in name]
    assert len(bases) == 7
    for basis in bases:
        identity = torch.eye(basis.shape[1]).expand_as(basis)
        assert not torch.allclose(basis.abs(), identity)
        torch.testing.assert_close(basis.mT @ basis, identity, rtol=0, atol=1e-5)


@every_class
def test_a_resume_continues_bit_for_bit(make, single_precision_device):
    optimizer, targets = started(make, single_precision_device)
    descend(optimizer, targets, 9)
    resumed = make(copy.deepcopy(optimizer.param_groups[0]["params"]))
    resumed.load_state_dict(optimizer.state_dict())
    assert_same(descend(resumed, targets, 9), descend(optimizer, targets, 9))


@pytest.mark.parametrize("rank", [0, 1, 7, 64])
def test_the_factorisation_is_that_of_qr(rank, single_precision_device):
    torch.manual_seed(rank)
    gradient = torch.randn(20, 64, rank) * torch.logspace(0, -3, rank)
    covariance = (gradient @ gradient.mT).double()
    images = 1e-6 * torch.eye(64) + covariance / (covariance.diagonal(0, 1, 2).mean() + 1e-30)
    found = q_factor(images.to(single_precision_device.replace("mps", "cpu"))).cpu()
    overlap = (found * torch.linalg.qr(images).Q).sum(1).abs()
    torch.testing.assert_close(overlap, torch.ones_like(overlap), rtol=0, atol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_train_undoes_eval_and_keeps_an_edit(dtype, single_precision_device):
    optimizer, targets = started(MinimaxSOAP, single_precision_device, dtype)
    descend(optimizer, targets, 30)
    params = optimizer.param_groups[0]["params"]
    last = copy.deepcopy(params)
    optimizer.eval()
    assert not params[0].equal(last[0])
    params[2].data[-1, -1] *= -1
    last[2] = params[2].clone()
    optimizer.train()
    assert_same(params, last)


@every_class
@pytest.mark.parametrize("gpu", ["cuda"] * torch.cuda.is_available())
def test_the_replays_of_a_graph_descend_as_eager_steps_do(make, gpu):
    (eager, targets), graph = started(make, gpu), torch.cuda.CUDAGraph()
    captured = make(random_tensors(0, gpu), lr=0.02, capturable=True)
    first, wanted = descend(eager, targets, 1), descend(eager, targets, 59)
    descend(captured, targets, 20)
    with torch.cuda.graph(graph):
        found = descend(captured, targets, 1)
    for _ in range(40):
        graph.replay()
    assert ((first - found) / (first - wanted)).item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("gpu", ["cuda"] * torch.cuda.is_available())
def test_compiled_steps_descend_as_eager_steps_do(gpu):
    (eager, targets), (compiled, _) = started(MinimaxSOAP, gpu), started(MinimaxSOAP, gpu)
    compiled.step = torch.compile(compiled.step)
    first, wanted = descend(eager, targets, 1), descend(eager, targets, 59)
    found = descend(compiled, targets, 60)
    assert ((first - found) / (first - wanted)).item() == pytest.approx(1, abs=0.1)


@every_class
@pytest.mark.parametrize("gpu", ["cuda"] * torch.cuda.is_available())
def test_an_ordinary_step_does_not_wait_for_the_device(make, gpu):
    optimizer, targets = started(make, gpu)
    descend(optimizer, targets, 101)  # The next two steps refresh no basis.
    torch.cuda.set_sync_debug_mode("error")
    try:
        distance = descend(optimizer, targets, 2)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert distance.isfinite()
