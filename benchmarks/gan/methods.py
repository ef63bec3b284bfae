"""The optimizers under test. Each player has its own, and each step consumes one gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from cooper.optim import ExtraAdam
from torch.optim import Optimizer

from torch_anchor import AnchoredAdam, AnchoredExtraAdam

Groups = list[dict[str, Any]]
Method = Callable[[Groups, Groups], tuple[Optimizer, Optimizer]]  # generator, discriminator

Adam = partial(torch.optim.Adam, fused=True)


class CooperExtraAdam(ExtraAdam):
    """Cooper's ExtraAdam, with `step` taking turns at extrapolating and updating."""

    def step(self, closure: Any = None) -> Any:
        if self.params_copy:
            super().step()
        else:
            self.extrapolation()


def lookahead_minimax(
    generator: Groups, discriminator: Groups, period: int = 10, rate: float = 0.3
) -> tuple[Optimizer, Optimizer]:
    """Chavdarova et al. (2021): every `period` steps of Adam, both players go back together."""
    fast = [p for group in generator + discriminator for p in group["params"]]
    slow = [p.detach().clone() for p in fast]
    steps = 0

    @torch.no_grad()
    def backtrack(*_: object) -> None:
        nonlocal steps
        steps += 1
        if steps % period == 0:
            torch._foreach_lerp_(slow, fast, rate)
            torch._foreach_copy_(fast, slow)

    moves_last = Adam(generator)
    moves_last.register_step_post_hook(backtrack)
    return moves_last, Adam(discriminator)


def both(optimizer: Callable[..., Optimizer], **options: Any) -> Method:
    return lambda *players: (optimizer(players[0], **options), optimizer(players[1], **options))


def rmsprop(groups: Groups) -> Optimizer:
    return torch.optim.RMSprop([{**group, "alpha": group["betas"][1]} for group in groups])


OURS, BOUNDED = "adapt=True", "growth=(0.1, 3)"
RIVALS: dict[str, Method] = {
    "optimistic Adam": both(AnchoredAdam, anchor="none"),
    "ExtraAdam": both(CooperExtraAdam),
    "Lookahead-minimax": lookahead_minimax,
    "fixed push": both(AnchoredAdam),
    "AnchoredExtraAdam": both(AnchoredExtraAdam),
}
HALVES: dict[str, Method] = {
    "look-ahead alone": both(AnchoredAdam, adapt=True, growth=(1, 1)),
    "growth alone": both(AnchoredAdam, adapt=True, push=0),
}
METHODS: dict[str, Method] = {
    "Adam": both(Adam),
    "RMSprop": both(rmsprop),
    OURS: both(AnchoredAdam, adapt=True),
    BOUNDED: both(AnchoredAdam, adapt=True, growth=(0.1, 3)),
    **RIVALS,
    **HALVES,
}
