"""The optimizers under test. Each player has its own, and each step consumes one gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
from cooper.optim import ExtraAdam
from prodigyopt import Prodigy
from pytorch_optimizer import SOAP
from schedulefree import AdamWScheduleFree
from timm.optim import Muon
from timm.optim import muon as timm_muon
from torch.optim import Optimizer

from torch_anchor import AnchoredAdam, AnchoredExtraAdam, MinimaxAdam, MinimaxSOAP
from torch_anchor._soap.layers import architecture_of
from torch_anchor._soap.pace import role_of
from torch_anchor._soap.rule import VERSIONS

Groups = list[dict[str, Any]]


class Method(NamedTuple):
    make: Callable[[Groups], Optimizer]
    averages: bool = False  # whether its own eval() gives the averaged reading
    couple: Callable[[Optimizer, Optimizer], None] | None = None  # generator, discriminator
    version: int | None = None  # of its rule. Stored runs of another version do not count.
    momentum: float | None = None  # its package's β₁, which is tried beside Adam's best


Adam = partial(torch.optim.Adam, fused=True)


class CooperExtraAdam(ExtraAdam):
    """Cooper's ExtraAdam, with `step` taking turns at extrapolating and updating."""

    def step(self, closure: Any = None) -> Any:
        if self.params_copy:
            super().step()
        else:
            self.extrapolation()


def lookahead_minimax(
    generator: Optimizer, discriminator: Optimizer, period: int = 10, rate: float = 0.3
) -> None:
    """Chavdarova et al. (2021): every `period` steps of Adam, both players go back together."""
    groups = generator.param_groups + discriminator.param_groups
    fast = [p for group in groups for p in group["params"]]
    slow = [p.detach().clone() for p in fast]
    steps = 0

    @torch.no_grad()
    def backtrack(*_: object) -> None:
        nonlocal steps
        steps += 1
        if steps % period == 0:
            torch._foreach_lerp_(slow, fast, rate)
            torch._foreach_copy_(fast, slow)

    generator.register_step_post_hook(backtrack)


def rmsprop(groups: Groups) -> Optimizer:
    return torch.optim.RMSprop([{**group, "alpha": group["betas"][1]} for group in groups])


def prodigy(groups: Groups) -> Optimizer:
    """At lr=1, with the recipe's betas, decay and schedule."""
    (group,) = groups
    decouple = group.get("decoupled_weight_decay", False)
    options = {"betas": group["betas"], "weight_decay": group.get("weight_decay", 0)}
    return Prodigy(group["params"], decouple=decouple, use_bias_correction=True, **options)


def schedule_free(groups: Groups) -> Optimizer:
    optimizer = AdamWScheduleFree(groups)
    optimizer.train()
    return optimizer


def soap(groups: Groups) -> Optimizer:
    """pytorch-optimizer's, with the recipe's weight decay."""
    return SOAP(groups, weight_decay=0.0)


class SinglePrecisionMuon(Muon):
    """timm's works in bfloat16, which takes many times as long on most CPUs."""

    def step(self, closure: Any = None) -> Any:
        orthogonalise = partial(timm_muon.zeropower_via_newtonschulz, dtype=torch.float32)
        with mock.patch.object(timm_muon, "zeropower_via_newtonschulz", orthogonalise):
            return super().step(closure)


def muon(groups: Groups) -> Optimizer:
    """timm's, which gives vectors to AdamW and scales its own step to match."""
    own = [{**group, "momentum": group["betas"][0]} for group in groups]
    return SinglePrecisionMuon(own, nesterov=True)


def swapped(kind: type[MinimaxSOAP], is_named: bool = True, **keywords: Any) -> Method:
    """It gets all that the recipe gives to Adam, and is told which player it is."""

    def make(groups: Groups) -> Optimizer:
        own = [{n: v for n, v in group.items() if n not in ("role", "player")} for group in groups]
        optimizer = kind(own, player=groups[0]["role"] if is_named else None, **keywords)
        # The runs of a stack are one player, and each must have the step of its own depth.
        for group in optimizer.param_groups if groups[1:] else ():
            group["relative_step"] = role_of(group, architecture_of(group["params"])).first_step
        return optimizer

    return Method(make, averages=True, version=VERSIONS["named" if is_named else "unnamed"])


MINIMAX_SOAP, NO_PLAYER = "MinimaxSOAP", "without player"
COST = "cost"  # It only times a run of ours and one of Adam.
PRODIGY, SCHEDULE_FREE = "Prodigy", "Schedule-Free"

PEERS = {"SOAP": Method(soap, momentum=0.95), "Muon": Method(muon, momentum=0.95)}
ABLATIONS = {"MinimaxAdam": swapped(MinimaxAdam), "no anchor": swapped(MinimaxSOAP, anchor="none")}
RIVALS = {
    "optimistic Adam": Method(partial(AnchoredAdam, anchor="none")),
    "ExtraAdam": Method(CooperExtraAdam),
    "Lookahead-minimax": Method(Adam, couple=lookahead_minimax),
    "AnchoredAdam": Method(AnchoredAdam),
    "AnchoredExtraAdam": Method(AnchoredExtraAdam),
}
METHODS = {
    "Adam": Method(Adam),
    "RMSprop": Method(rmsprop),
    MINIMAX_SOAP: swapped(MinimaxSOAP),
    COST: swapped(MinimaxSOAP),
    NO_PLAYER: swapped(MinimaxSOAP, is_named=False),
    PRODIGY: Method(prodigy),
    SCHEDULE_FREE: Method(schedule_free, averages=True),
    **RIVALS,
    **PEERS,
    **ABLATIONS,
}
