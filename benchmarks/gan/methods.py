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


RIVALS: dict[str, Method] = {
    "Adam": both(Adam),
    "optimistic Adam": both(AnchoredAdam, anchor="none"),
    "ExtraAdam": both(CooperExtraAdam),
    "Lookahead-minimax": lookahead_minimax,
}
OURS: dict[str, Method] = {
    "AnchoredAdam": both(AnchoredAdam),
    "AnchoredExtraAdam": both(AnchoredExtraAdam),
}
ABLATIONS: dict[str, Method] = {
    "discriminator only": lambda gen, disc: (Adam(gen), AnchoredAdam(disc)),
    "fixed anchor": both(AnchoredAdam, anchor="fixed"),
    "ascending anchor": both(AnchoredAdam, anchor="ascending"),
    "descending anchor": both(AnchoredAdam, anchor="descending"),
}
METHODS = RIVALS | OURS | ABLATIONS
