"""Two players joined into one operator."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._base import shards, zero
from .batchnorm import frozen_statistics
from .lipschitz import differentiate, jacobian_norm

Losses = Tensor | Sequence[Tensor]
Closure = Callable[[], Losses]

_NAMES = ("generator", "discriminator")
_MOST_PASSES = 100  # in an iteration, so that endless overflows raise and do not hang


class SaddleOperator:
    """The operator G of a game between two players, for a joint step of both.

    Args:
        generator: The first player: a module, a tensor, or an iterable of tensors.
        discriminator: The second player, likewise. Under DDP or FSDP2 pass the wrapped modules.
        zero_sum: If true, a closure returns one objective, which the generator minimises and the
            discriminator maximises. If false it returns a loss for each, in their order, and each
            player minimises its own: no gradient leaks from one loss into the other player.

    Examples:
        >>> x, y = torch.tensor(2.0, requires_grad=True), torch.tensor(3.0, requires_grad=True)
        >>> SaddleOperator(x, y).operator(lambda: x * y)
        tensor([ 3., -2.])
    """

    def __init__(
        self,
        generator: nn.Module | Tensor | Iterable[Tensor],
        discriminator: nn.Module | Tensor | Iterable[Tensor],
        zero_sum: bool = True,
    ) -> None:
        if not isinstance(zero_sum, bool):
            raise TypeError(f"SaddleOperator got zero_sum={zero_sum!r}. Set it to True or False.")
        self.zero_sum = zero_sum
        self._players = (_parameters(generator, _NAMES[0]), _parameters(discriminator, _NAMES[1]))
        self._modules = [p for p in (generator, discriminator) if isinstance(p, nn.Module)]
        if shared := set(self._players[0]).intersection(self._players[1]):
            raise ValueError(
                f"{len(shared)} parameter(s), of shapes {sorted(tuple(p.shape) for p in shared)}, "
                "are shared by the generator and the discriminator, and G gives each parameter to "
                "one player. Pass lists of parameters with the shared ones in only one of them, "
                "or use one optimizer per player."
            )

    def parameters(self) -> list[Tensor]:
        """The parameters of both players, in the order of G's entries."""
        return [*self._players[0], *self._players[1]]

    def param_groups(
        self, generator: dict[str, Any] | None = None, discriminator: dict[str, Any] | None = None
    ) -> list[dict[str, Any]]:
        """A group for each player, with that player's own options, for any torch optimizer.

        Each argument is a dict such as ``{"lr": 4e-4}``.
        """
        sides: tuple[dict[str, bool], ...] = ({}, {"maximize": True} if self.zero_sum else {})
        return [
            {"params": list(params), "player": name, **side, **(options or {})}
            for params, name, side, options in zip(
                self._players, _NAMES, sides, (generator, discriminator), strict=True
            )
        ]

    def backward(self, *losses: Closure | Losses) -> Losses:
        """Add each player's gradient to ``.grad``, and return the losses, detached.

        Takes a closure, or what a closure would return. A loss that is not finite raises
        ``FloatingPointError`` before any gradient changes.
        """
        first = losses[0] if len(losses) == 1 else losses
        return self._backward(self._evaluate(first if callable(first) else lambda: first))

    def step(self, optimizer: Any, closure: Closure, scaler: Any = None) -> Losses:
        """One whole iteration of any torch optimizer. Returns the losses of its first pass.

        The closure runs once for each gradient that the method takes, and must not call
        ``backward``. The optimizer's ``step`` must need no closure.
        With a ``GradScaler``, an overflow in the first pass skips the iteration,
        and one in a later pass repeats that pass.
        """
        flip = self._needs_flip(optimizer)
        # Cooper's optimizers, and those they descend from, keep no phase.
        extrapolates = hasattr(optimizer, "extrapolation") and _phase(optimizer) is None
        scaler = scaler if scaler is not None and scaler.is_enabled() else None
        passes = []
        for index in range(_MOST_PASSES):
            for param in self.parameters():
                param.grad = None
            passes.append(self._backward(self._evaluate(closure), scaler))
            if scaler is None:
                self._check_gradients()
            for param in self._players[1] if flip else ():
                param.grad = None if param.grad is None else -param.grad
            if extrapolates and index == 0:
                self._extrapolate(optimizer, scaler)
                continue
            if scaler is None:
                optimizer.step()
            else:
                scaler.step(optimizer)
                scaler.update()
            if not _phase(optimizer):
                return passes[0]
        raise RuntimeError(
            f"The iteration did not end after {_MOST_PASSES} gradients. If they keep overflowing, "
            "lower lr; the optimizer's restart() returns to the last iterate."
        )

    def operator(self, closure: Closure) -> Tensor:
        """G(z) at the current weights as one flat vector. ``.grad`` stays as it is."""
        parts = []
        with _gradients_set_aside(self.parameters()):
            self.backward(closure)
            for params, sign in zip(self._players, (1, -1 if self.zero_sum else 1), strict=True):
                for param in params:
                    part = torch.zeros_like(param) if param.grad is None else sign * param.grad
                    parts.append(shards.gathered(part))
        return torch.cat([part.flatten() for part in parts])

    def norm_squared(self, closure: Closure) -> float:
        """‖G(z)‖² at the current weights. ``.grad`` stays as it is."""
        with _gradients_set_aside(self.parameters()):
            self.backward(closure)
            return shards.gradient_norm_squared(self.parameters())

    def estimate_lipschitz(self, closure: Closure, iterations: int = 50) -> float:
        """The norm of G's Jacobian at the current weights, by power iteration.

        That is R for a quadratic game, approached from below, and only a local value otherwise.
        The running statistics of players that are modules stay as they are.
        It needs second derivatives, so call it before the players are wrapped in DDP or FSDP2.
        """
        if not isinstance(iterations, int) or iterations < 1:
            raise ValueError(f"Got iterations={iterations!r}. Set it to a whole number above zero.")
        if self._process_groups():
            raise RuntimeError(
                "estimate_lipschitz() needs second derivatives, which DDP and FSDP2 do not give. "
                "Call it on the players before they are wrapped."
            )
        with torch.enable_grad(), frozen_statistics(*self._modules):
            losses = self._evaluate(closure)
            players = [[p for p in params if p.requires_grad] for params in self._players]
            # The second player's sign does not change the Jacobian's singular values.
            field = [
                part
                for loss, params in zip((losses[0], losses[-1]), players, strict=True)
                for part in differentiate([loss], params, [torch.ones_like(loss)])
            ]
            return jacobian_norm(field, players[0] + players[1], iterations)

    def _evaluate(self, closure: Callable[[], Any]) -> list[Tensor]:
        with torch.enable_grad():
            result = closure()
        losses = list(result) if isinstance(result, tuple | list) else [result]
        if len(losses) != (1 if self.zero_sum else 2):
            raise ValueError(
                f"Got {len(losses)} loss(es) with zero_sum={self.zero_sum}. Return one objective "
                "with zero_sum=True, or two losses (generator, discriminator) with zero_sum=False."
            )
        names = ["objective of the generator and the discriminator"]
        names = names if self.zero_sum else [f"{name}'s loss" for name in _NAMES]
        for name, loss in zip(names, losses, strict=True):
            if not isinstance(loss, Tensor) or loss.numel() != 1:
                got = f"of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
                raise TypeError(
                    f"The {name} is {got}. Return a tensor of one element, such as loss.mean()."
                )
        faults = torch.stack([~loss.detach().isfinite().reshape(()) for loss in losses]).int()
        for group in self._process_groups():  # all ranks must stop, or the others would wait
            dist.all_reduce(faults, group=group)
        for name, loss, fault in zip(names, losses, faults.tolist(), strict=True):
            if fault:
                value = "on another rank" if loss.isfinite() else f"({loss.item()})"
                raise FloatingPointError(
                    f"The {name} is not finite {value}. It has not reached the weights. Skip this "
                    "batch, or lower lr."
                )
        return losses

    def _backward(self, losses: list[Tensor], scaler: Any = None) -> Losses:
        players = [[p for p in params if p.requires_grad] for params in self._players]
        owners = [players[0] + players[1]] if self.zero_sum else players
        with torch.enable_grad():
            scaled = losses if scaler is None else [scaler.scale(loss) for loss in losses]
        for index, (loss, params) in enumerate(zip(scaled, owners, strict=True)):
            if not params:
                continue
            if not loss.requires_grad:
                raise ValueError(
                    f"The loss of the {_NAMES[index]} does not depend on any parameter. Compute it "
                    "inside the closure, without detach() or no_grad()."
                )
            retain = index + 1 < len(losses)
            if any(map(shards.is_sharded, params)):
                # FSDP2's parameters are not in the graph, so `inputs` would reach none of them.
                with _gradients_set_aside([] if self.zero_sum else self._players[1 - index]):
                    loss.backward(retain_graph=retain)
            else:
                loss.backward(inputs=params, retain_graph=retain)
        return losses[0].detach() if self.zero_sum else tuple(loss.detach() for loss in losses)

    def _check_gradients(self) -> None:
        for name, params in zip(_NAMES, self._players, strict=True):
            if not shards.gradients_are_finite(params):
                raise FloatingPointError(
                    f"The {name}'s gradient is not finite, though its loss is. It has not reached "
                    "the weights. Look for a square root, norm or logarithm at zero."
                )

    def _needs_flip(self, optimizer: Any) -> bool:
        """Whether we must apply the second player's sign, for want of ``maximize``."""
        if not self.zero_sum:
            return False
        if "maximize" not in zero.innermost(optimizer).defaults:
            return True
        second = set(self._players[1])
        for group in optimizer.param_groups:
            if not group["maximize"] and not second.isdisjoint(group["params"]):
                raise ValueError(
                    "The game is zero-sum, but the optimizer has the discriminator in a group with "
                    "maximize=False, so both players would minimise. Build it from "
                    "game.param_groups()."
                )
        return False

    def _extrapolate(self, optimizer: Any, scaler: Any) -> None:
        if scaler is not None:
            raise ValueError(
                f"{type(optimizer).__name__}.extrapolation() bypasses the GradScaler. Use "
                "AnchoredExtraAdam or EAG with anchor='none', or leave the scaler out."
            )
        optimizer.extrapolation()

    def _process_groups(self) -> list[Any]:
        groups = [m.process_group for m in self._modules if hasattr(m, "process_group")]
        firsts: list[Any] = [params[0] for params in self._players]
        for mesh in (param.device_mesh for param in firsts if shards.is_sharded(param)):
            groups += mesh.get_all_groups()
        return list(dict.fromkeys(groups))


def _parameters(player: Any, name: str) -> list[Tensor]:
    if isinstance(player, nn.Module):
        player = player.parameters()
    params = (
        list(player) if isinstance(player, Iterable) and not torch.is_tensor(player) else [player]
    )
    if not params:
        raise ValueError(
            f"The {name} is empty: it has no parameters. Pass a module with parameters, or "
            "tensors. (An iterator such as model.parameters() can be read only once.)"
        )
    for param in params:
        if not isinstance(param, Tensor):
            raise TypeError(
                f"The {name} holds a {type(param).__name__}. Pass a module, a tensor, or an "
                "iterable of tensors."
            )
    return list(dict.fromkeys(params))


def _phase(optimizer: Any) -> int | None:
    # Read from the groups, which every wrapper forwards.
    return optimizer.param_groups[0].get("phase")


@contextlib.contextmanager
def _gradients_set_aside(params: Sequence[Tensor]) -> Iterator[None]:
    kept = [param.grad for param in params]
    for param in params:
        param.grad = None
    try:
        yield
    finally:
        for param, grad in zip(params, kept, strict=True):
            param.grad = grad
