"""torch.compile on the model and on the step."""

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

from support import (
    MINIMAX,
    batch,
    every_class_and_minimax,
    every_variant,
    loss_on,
    train,
    trained,
    weights,
)
from torch_anchor import AnchoredAdam

pytestmark = pytest.mark.usefixtures("device")


@pytest.fixture(autouse=True)
def forget_compilations():
    torch.compiler.reset()


def scheduled(make, compile_step, steps=100, dtype=torch.float64):
    model, optimizer = trained(make, 0, dtype)
    finds_its_step = optimizer.param_groups[0].get("lipschitz", 1.0) is None
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 1.0 if finds_its_step else 0.99)
    step = compile_step(optimizer.step)
    for index in range(steps):
        optimizer.zero_grad()
        loss_on(model, batch(index)).backward()
        step()
        scheduler.step()
    return weights(model), sorted(optimizer.param_groups[0])


@every_class_and_minimax
def test_a_compiled_model_matches_eager(make):
    counter = CompileCounterWithBackend("aot_eager")
    model, optimizer = trained(make, 0)
    train(torch.compile(model, backend=counter), optimizer, 100)
    torch.testing.assert_close(weights(model), weights(trained(make, 100)[0]))
    assert counter.frame_count == 1


@every_variant
def test_a_compiled_step_matches_eager_with_few_compilations(make):
    counter = CompileCounterWithBackend("aot_eager")
    compiled, keys = scheduled(make, lambda step: torch.compile(step, backend=counter))
    eager, eager_keys = scheduled(make, lambda step: step)
    torch.testing.assert_close(compiled, eager, rtol=0, atol=1e-10)
    assert keys == eager_keys
    # A step that projects runs eagerly.
    assert ("constraint" not in make.keywords) <= counter.frame_count <= 6


@every_class_and_minimax
def test_a_compiled_step_keeps_the_remainder_of_16_bit_weights(make):
    runs = [scheduled(make, wrap, 10, torch.bfloat16)[0] for wrap in (torch.compile, lambda s: s)]
    torch.testing.assert_close(*runs, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["SOAP-lr", "MinimaxAdamW"])
def test_the_minimax_step_is_one_graph_that_moves_the_weights_as_eager_does(name):
    graphs, moved = [], []

    def backend(graph, _):
        def run(*inputs):
            params = [x for x in inputs if isinstance(x, torch.nn.Parameter)]
            before = [param.clone() for param in params]
            outputs = graph(*inputs)
            moved.append(sum(not a.equal(b) for a, b in zip(params, before, strict=True)))
            return outputs

        graphs.append(graph)
        return run

    compiled, _ = scheduled(MINIMAX[name], lambda step: torch.compile(step, backend=backend), 60)
    eager, _ = scheduled(MINIMAX[name], lambda step: step, 60)
    torch.testing.assert_close(compiled, eager, rtol=0, atol=1e-10)
    assert len(graphs) == 1 and moved == [len(eager)] * 60


def test_inductor_matches_eager():
    runs = [
        scheduled(AnchoredAdam, wrap, 20, torch.float32)[0] for wrap in (torch.compile, lambda s: s)
    ]
    torch.testing.assert_close(*runs)
