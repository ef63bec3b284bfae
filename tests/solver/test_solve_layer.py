"""solve() as a layer, in each mode of a training stack, with no partial gradient."""

import contextlib
import copy
import pickle

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad, gradcheck
from torch.utils.checkpoint import checkpoint

from torch_anchor import EAG, Box, Simplex, problems, solve

pytestmark = pytest.mark.filterwarnings("error:The gradient through solve")


def leaf(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


class Layer(nn.Module):
    """The z at which a ridge regression on the encoded input is least, in one of three forms."""

    def __init__(self, form, width=40):
        super().__init__()
        torch.manual_seed(0)
        self.form, self.encode, self.mix = form, nn.Linear(4, width), nn.Linear(width, width)

    def forward(self, inputs):
        wanted = self.encode(inputs)

        def loss(z):
            return (self.mix(z) - wanted).square().sum() + (z * z * (1 + wanted**2)).sum()

        def gradient(z):
            z = z if z.requires_grad else z.requires_grad_()
            return torch.autograd.grad(loss(z), z, create_graph=True)[0]

        z = torch.zeros(wanted.shape, requires_grad=True)
        if self.form == "closure":
            return solve(z, closure=lambda: loss(z), differentiable=True).parts[0]
        if self.form == "autograd":
            return solve(gradient, start=z, differentiable=True).solution

        def operator(z):
            return (self.mix(z) - wanted) @ self.mix.weight + z * (1 + wanted**2)

        return solve(operator, start=z, differentiable=True).solution


def gradients(layer, output):
    layer.zero_grad()
    output.square().sum().backward()
    return [parameter.grad for parameter in layer.parameters()]


every_form = pytest.mark.parametrize("form", ["function", "closure", "autograd"])
INPUTS = torch.linspace(-1, 1, 4)


@every_form
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_evaluation_modes(form, mode, autocast):
    layer = Layer(form)
    expected = layer(INPUTS)
    with mode(), torch.autocast("cpu", enabled=autocast):
        found = layer(INPUTS.clone())
        assert not torch.is_grad_enabled() and torch.is_autocast_enabled("cpu") == autocast
    assert not found.requires_grad
    torch.testing.assert_close(found, expected, rtol=0, atol=0.02 if autocast else 1e-5)


def under_autocast(layer, inputs):
    with torch.autocast("cpu"):
        return layer(inputs)


CALLS = {
    "autocast": under_autocast,
    "checkpoint": lambda layer, x: checkpoint(layer, x, use_reentrant=False),
    "reentrant checkpoint": lambda layer, x: checkpoint(layer, x, use_reentrant=True),
    "compile": lambda layer, x: torch.compile(layer, backend="eager")(x),
}


@every_form
@pytest.mark.parametrize("call", CALLS)
def test_training_modes(form, call):
    layer, inputs = Layer(form), INPUTS.clone().requires_grad_()
    expected = gradients(layer, layer(inputs))
    found = gradients(layer, CALLS[call](layer, inputs))
    torch.testing.assert_close(found, expected, rtol=0, atol=0.03 if call == "autocast" else 1e-4)


def test_a_backward_pass_under_autocast():
    layer = Layer("function")
    expected, output = gradients(layer, layer(INPUTS)), layer(INPUTS)
    with torch.autocast("cpu"):
        torch.testing.assert_close(gradients(layer, output), expected, rtol=0, atol=0.03)


def test_a_g_that_needs_autocast_gets_it():
    layer, x = nn.Linear(3, 3), torch.zeros(3, requires_grad=True)
    with torch.autocast("cpu"):
        data = layer(torch.eye(3)).detach() + 2 * torch.eye(3).bfloat16()
        result = solve(x, closure=lambda: (nn.functional.linear(x, data) - 1).square().sum())
    assert result.converged and (data.float() @ x - 1).abs().max() < 0.05


def test_a_problem_in_inference_mode():
    with torch.inference_mode():
        result = solve(problems.MatrixGame(torch.tensor([[3.0, 0], [0, 1]])))
    assert result.parts[0].tolist() == pytest.approx([0.25, 0.75])


def test_a_change_in_place_is_noticed_under_saved_tensors_hooks():
    x, target = leaf(0), leaf(2)
    with torch.autograd.graph.save_on_cpu():
        result = solve(x, closure=lambda: (x**4 / 4 - target * x).sum(), differentiable=True)
    x.detach().zero_()
    with pytest.raises(RuntimeError, match="changed in place"):
        result.solution.sum().backward()


@pytest.mark.parametrize(
    "constraint",
    [
        lambda a: Simplex(a[0]),
        lambda a: Box(a[1], a[0]),
        lambda a: Box([a[1], -1, a[1]], [9, a[0], torch.inf]),
        lambda a: Box(a[0], a[0]),
    ],
    ids=["total", "bounds", "lists", "fixed"],
)
def test_the_numbers_of_a_constraint_have_their_gradient(constraint):
    def layer(numbers, costs):
        options = {"constraints": constraint(numbers), "differentiable": True}
        return solve(lambda z: z + z**3 + costs, start=[0] * 3, **options).solution / numbers[0]

    assert gradcheck(layer, (leaf(1.5, 0.2), leaf(1, -9, -1)))


def test_such_a_constraint_is_copied_and_stored_without_its_graph():
    box = Box(2 * leaf(1.0))
    for twin in copy.deepcopy(box), pickle.loads(pickle.dumps(box)):
        assert vars(twin).keys() == {"low", "high"} and twin.low == 2
    optimizer = EAG([leaf(3.0)], lipschitz=1, constraint=box)
    assert len(optimizer.state_dict()["param_groups"][0]["constraint"]) == 3


def test_a_payoff_in_a_list_has_its_gradient():
    def layer(a):
        return solve(problems.MatrixGame([[a[0], 0], [0, 1]]), differentiable=True).solution

    assert gradcheck(layer, leaf(3))


def test_the_gradient_of_a_game_in_logarithms():
    costs, uniform = leaf(0, 0.01, 3, 0.02), torch.full((4,), 0.25).double()
    options = {"start": uniform, "constraints": Simplex(), "differentiable": True}
    found = solve(lambda z: costs + 0.02 * z.log(), **options).solution
    expected = (-costs / 0.02).softmax(0)
    torch.testing.assert_close(*(torch.autograd.grad(z[0], costs) for z in (found, expected)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("hidden", ["a term", "everything", "the other player"])
def test_a_slope_that_autograd_cannot_see_gives_a_warning(hidden, dtype):
    target, x, y = (torch.ones(3, dtype=dtype, requires_grad=True) for _ in range(3))
    arguments = {
        "a term": {"game": lambda z: z + z.detach() ** 3 - 3 * target, "start": x},
        "everything": {"game": lambda z: (z - 3 * target).detach(), "start": x},
        "the other player": {
            "game": [x, y],
            "closure": lambda: [(x - target + y.detach()).square().sum(), (y - x).square().sum()],
        },
    }[hidden]
    with pytest.warns(UserWarning, match="autograd misses"):
        solve(**arguments, differentiable=True)


def test_kinks_give_none():
    torch.manual_seed(0)
    for width in (5, 50, 500):
        layer, inputs = nn.Linear(width, width), torch.randn(8, width)
        options = {"start": 0 * inputs, "batch_dim": 0, "differentiable": True}
        assert solve(lambda z: z - (layer(z) + inputs).relu(), **options).converged  # noqa: B023


def test_second_and_forward_derivatives_are_refused():
    def layer(target):
        return solve(lambda z: z**3 - target**2, start=[1.0], differentiable=True).solution

    target = leaf(2)
    (slope,) = torch.autograd.grad(layer(target).sum(), target, create_graph=True)
    assert slope.item() == pytest.approx(2 / 3 * 2 ** (-1 / 3))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(slope.sum(), target)
    with contextlib.ExitStack() as stack, pytest.raises(NotImplementedError):
        stack.enter_context(forward_ad.dual_level())
        layer(forward_ad.make_dual(target.detach(), torch.ones_like(target)))
