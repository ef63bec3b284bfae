"""The base of every game: weights, an operator on them, and what is known about the answer."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ..constraints import Constraint


class Array(Protocol):
    """NumPy's array, without importing NumPy."""

    def __array__(self) -> Any: ...


Values = Tensor | Array | Sequence[Any] | float

_WITHOUT_FLOAT64 = ("mps",)


class Problem(nn.Module):
    """A game min_x max_y f(x, y), or any equation G(z) = 0, held as a module.

    Give the objective or the operator, as an argument or by overriding the method of that name:

        Problem(x0, y0, objective=lambda x, y: x @ y)  # G = (∇ₓf, −∇ᵧf) by autograd
        Problem(z0, operator=lambda z: z - torch.cos(z))  # G need not be a gradient

    ``lipschitz``, ``rho`` and ``solution`` become attributes, which are None if unknown, and which
    `Certificate` needs.

    Args:
        x, y: Where the players start; they become the parameters ``x`` and ``y``, or ``z`` if
            there is no ``y``. A floating tensor is copied and keeps its dtype, an ``nn.Parameter``
            is shared, and anything else becomes float64.
        objective: f(x, y), a scalar that ``x`` minimises and ``y`` maximises.
        operator: G(z). With one player ``z`` has the shape of the start; with two it is the flat
            vector (x, y).
        lipschitz: R with ‖G(a) − G(b)‖ ≤ R‖a − b‖, if known.
        rho: ρ with ⟨G(a) − G(b), a − b⟩ ≥ ρ‖G(a) − G(b)‖², if known: 0 for a monotone
            (convex-concave) game.
        solution: A solution z*, if known. It is kept as a flat vector.
        constraints: One constraint, or None, for each player.

    Examples:
        >>> game = Problem([1.0], [2.0], objective=lambda x, y: (x - 3) @ y)
        >>> game.operator(game.point()).tolist()
        [2.0, 2.0]
    """

    solution: Tensor | None

    def __init__(
        self,
        x: Values,
        y: Values | None = None,
        *,
        objective: Callable[..., Tensor] | None = None,
        operator: Callable[[Tensor], Tensor] | None = None,
        lipschitz: float | None = None,
        rho: float | None = None,
        solution: Values | None = None,
        constraints: Sequence[Constraint | None] | None = None,
    ) -> None:
        super().__init__()
        cls = type(self)
        overridden = cls.objective is not Problem.objective or cls.operator is not Problem.operator
        if objective is None and operator is None and not overridden:
            raise TypeError(
                "A Problem got neither an objective nor an operator. Pass objective=f or "
                "operator=G, or override the method of that name."
            )
        if lipschitz is not None:
            check_range("lipschitz", lipschitz, 0, open_low=True)
        if rho is not None:
            check_range("rho", rho, -math.inf)

        starts = {"z": x} if y is None else {"x": x, "y": y}
        for name, start in starts.items():
            shared = isinstance(start, nn.Parameter)
            setattr(self, name, start if shared else nn.Parameter(as_floats(name, start)))
        self._players = tuple(starts)
        self._shapes = [weight.shape for weight in self._weights()]
        self._sizes = [shape.numel() for shape in self._shapes]
        if len({(weight.dtype, weight.device) for weight in self._weights()}) > 1:
            raise ValueError(
                f"x and y must share a dtype and a device, got {self.x.dtype} on {self.x.device} "
                f"and {self.y.dtype} on {self.y.device}. Convert one of them with .to()."
            )

        if constraints is None:
            constraints = [None] * len(starts)
        if not isinstance(constraints, Sequence) or len(constraints) != len(starts):
            raise ValueError(
                f"constraints must be a list with a constraint or None for each of the players "
                f"{self._players}, got {constraints!r}."
            )
        if solution is not None:
            solution = as_floats("solution", solution).flatten().to(self._weights()[0])
            if len(solution) != sum(self._sizes):
                raise ValueError(
                    f"solution has {len(solution)} numbers, but the game has {sum(self._sizes)} "
                    "variables. Give every player's part, joined in one flat vector."
                )
        self.register_buffer("solution", solution)
        self.constraints = tuple(constraints)
        self.lipschitz = lipschitz
        self.rho = rho
        # In a tuple, so that a function which is itself a module adds no weights to the game.
        self._functions = (objective, operator)

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        """Return f(x, y)."""
        objective, _ = self._functions
        if objective is None:
            raise NotImplementedError(
                f"This {type(self).__name__} has an operator and no objective. Drive it with "
                ".step(opt) or .backward()."
            )
        return objective(x, y)

    def operator(self, z: Tensor) -> Tensor:
        """Return G(z) for a flat vector z. The built-in games also take a batch of rows."""
        _, operator = self._functions
        if operator is None:
            return self._differentiate(z)
        argument = z.view(self._shapes[0]) if len(self._shapes) == 1 and z.dim() == 1 else z
        value = operator(argument)
        if not isinstance(value, Tensor) or value.shape != argument.shape:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(type(value))
            raise ValueError(
                f"The operator must return a tensor shaped like its argument, "
                f"{tuple(argument.shape)}, got {got}. For a scalar loss, pass objective= instead."
            )
        return value.reshape(z.shape)

    def traced_operator(self, z: Tensor) -> Tensor:
        """Return G(z) with a graph to z and to the game's data, for gradients through `solve`."""
        by_autograd = self._functions[1] is None and type(self).operator is Problem.operator
        return self._differentiate(z, traced=True) if by_autograd else self.operator(z)

    def forward(self) -> Tensor:
        """Return the objective at the current weights."""
        return self.objective(*self._pair(self._weights()))

    def point(self) -> Tensor:
        """Return a flat copy of the current weights."""
        return torch.cat([weight.detach().flatten() for weight in self._weights()])

    def split(self, z: Tensor) -> list[Tensor]:
        """Return each player's part of a flat vector (or of a batch of rows), in its own shape."""
        parts = z.split_with_sizes(self._sizes, -1)
        return [
            part if len(shape) == 1 else part.reshape(z.shape[:-1] + shape)
            for part, shape in zip(parts, self._shapes, strict=True)
        ]

    def sample(self, z: Tensor) -> Tensor:
        """Return what an optimizer is told at z: G(z) itself, or an oracle's estimate of it."""
        return self.operator(z)

    def backward(self) -> Tensor:
        """Overwrite ``.grad`` with G at the current weights, and return it as a flat vector.

        The second player's sign is already in G, so no optimizer needs ``maximize``.
        """
        gradient = self.sample(self.point()).detach()
        for weight, part in zip(self._weights(), self.split(gradient), strict=True):
            weight.grad = part if weight.requires_grad else None
        return gradient

    def step(self, opt: torch.optim.Optimizer) -> None:
        """Run one whole iteration of any torch optimizer, however many gradients it takes."""
        while True:
            self.backward()
            opt.step()
            if getattr(opt, "phase", 0) == 0:
                return

    def param_groups(self) -> list[dict[str, Any]]:
        """Return one optimizer group for each player, with its name and its constraint if any."""
        groups = []
        for name, constraint in zip(self._players, self.constraints, strict=True):
            group = {"params": [getattr(self, name)], "player": name}
            groups.append(group if constraint is None else {**group, "constraint": constraint})
        return groups

    def _weights(self) -> list[Any]:
        return [self._parameters[name] for name in self._players]

    def _pair(self, parts: list[Tensor]) -> list[Tensor]:
        if len(parts) != 2:
            raise NotImplementedError(
                "An objective f(x, y) needs two players, and this problem has one. Build it as "
                "Problem(x, y, objective=f), or give an operator and drive it with .step(opt)."
            )
        return parts

    def _differentiate(self, z: Tensor, traced: bool = False) -> Tensor:
        with torch.enable_grad():
            z = z if traced and z.requires_grad else z.detach().requires_grad_()
            value = self.objective(*self._pair(self.split(z)))
            if not isinstance(value, Tensor) or value.numel() != 1:
                raise ValueError(
                    f"The objective must return a tensor of one number, got {value!r}. Sum it, "
                    "or pass operator= if it is G."
                )
            (gradient,) = torch.autograd.grad(value, z, create_graph=traced)
        descent, ascent = gradient.split_with_sizes(self._sizes, -1)
        return torch.cat([descent, -ascent], -1)


def widest_float(device: torch.device) -> torch.dtype:
    """float64, on a device that has it."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def as_floats(name: str, values: Values) -> Tensor:
    """Copy a floating tensor as it is, and anything else in the widest float there is."""
    if not (isinstance(values, Tensor) and values.is_floating_point()):
        device = values.device if isinstance(values, Tensor) else torch.get_default_device()
        if isinstance(values, list | tuple):  # torch warns of arrays in a list
            values = [v.tolist() if hasattr(v, "flags") else v for v in values]
        values = torch.as_tensor(values, dtype=widest_float(device))
    if values.numel() == 0 or not values.isfinite().all():
        raise ValueError(f"{name} must hold one or more finite numbers, got {values}.")
    return values.detach().clone(memory_format=torch.contiguous_format)


def check_range(
    name: str, value: float, low: float, high: float = math.inf, *, open_low: bool = False
) -> None:
    """Refuse a number that is not finite or lies outside its interval."""
    if not (math.isfinite(value) and low <= value <= high) or (open_low and value == low):
        left = "(" if open_low or low == -math.inf else "["
        right = ")" if high == math.inf else "]"
        raise ValueError(f"{name} must be a number in {left}{low}, {high}{right}, got {value!r}.")


def check_count(name: str, value: int, high: float = math.inf) -> None:
    """Refuse anything but a whole number from 1 to ``high``."""
    if not (hasattr(value, "__index__") and 1 <= value <= high):
        allowed = "of at least 1" if high == math.inf else f"from 1 to {high}"
        raise ValueError(f"{name} must be a whole number {allowed}, got {value!r}.")
