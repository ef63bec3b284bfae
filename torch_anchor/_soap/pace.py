"""Decides how each layer steps: as a fresh or a trained one, and what its options then mean."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._subclasses import FakeTensor
from torch.utils.weak import WeakIdKeyDictionary

from .._average.player import Player
from .._base import shards
from .._base.options import Group
from .._base.scalars import step_size_of
from . import freshness, layers, rule, schedule
from .rule import ROLES, Pace, Role


class Start(NamedTuple):
    """How a layer began."""

    is_fresh: bool
    first_rms: Tensor


def role_of(group: Group, architecture: layers.Architecture) -> Role:
    """Return the group's first step and anchor: its own, or else its player's."""
    depth, likely_role = architecture
    first_step, anchor = ROLES.get(str(group.get("player")), likely_role)
    own = group["relative_step"]
    first_step = first_step * rule.depth_factor(depth) if own in (None, False, True) else own
    return Role(first_step, group["anchor"] or anchor)


def keeps_anchor(group: Group) -> bool:
    """Tell whether a group's state has an anchor. Every likely role has one.

    It must not depend on the weights, since a distributed checkpoint loads into a new state's keys.
    """
    return role_of(group, layers.architecture_of([])).anchor not in ("origin", "none")


def chosen(group: Group, was_fresh: bool) -> bool:
    """Tell whether a layer steps as a fresh one. The group's option goes before the weights."""
    return was_fresh if group["relative_step"] is None else bool(group["relative_step"])


@torch.inference_mode(False)
@torch.no_grad()
def judged(player: Player, moving: list[Tensor]) -> Mapping[Tensor, Start]:
    """Return how each layer began. New ones are judged now, all before any of them moves."""
    starts = player.memo.setdefault("starts", WeakIdKeyDictionary())
    if all(param in starts for param in moving):
        return starts
    known = {param: start.is_fresh for param, start in starts.items()}
    for param in filter(_has_values, (p for p in player.all_params if p not in known)):
        if (stored := layers.was_fresh(player.state.get(param, {}))) is not None:
            known[param] = stored
    with torch.autocast(moving[0].device.type, enabled=False):
        found = _verdicts(player, known)
    for previous, param in zip([None, *player.all_params], player.all_params, strict=False):
        if param.grad is not None and param in player.state and param not in starts:
            starts[param] = Start(known.get(param, found[param]), layers.first_rms(param, previous))
            if param not in known and not found[param]:
                layers.mark_as_trained(player.state[param])
    return starts


def pace_of(player: Player, group: Group, is_fresh: bool, rotates: bool, k: Any) -> Pace:
    """Return what a group's options mean in step k, for its fresh or its trained layers."""
    if "architecture" not in player.memo:
        player.memo["architecture"] = layers.architecture_of(player.all_params)
    depth, _ = architecture = player.memo["architecture"]
    has_lr = schedule.has_lr(player.groups) or not chosen(group, True)
    first_step, anchor = role_of(group, architecture)
    in_adams_units = has_lr and not is_fresh
    full = schedule.full_lr(group, () if in_adams_units else player.groups, is_fresh, k)
    (beta1, beta2), lr = map(float, group["betas"]), step_size_of(group)
    has_headroom = rotates and depth > 1 and group["relative_step"] is None
    return Pace(
        is_fresh=is_fresh,
        first_step=first_step,
        anchor=anchor,
        betas=(beta1, rule.BETAS[1] if is_fresh and group["optimism"] is None else beta2),
        optimism=group["optimism"],
        scale=1 if group.get("step_scale") is None else group["step_scale"],
        lr=lr,
        share=lr / full,
        has_lr=has_lr,
        headroom=rule.HEADROOM * rule.depth_factor(depth) if has_headroom else 1,
        shrinkage=group["weight_decay"] * (lr if in_adams_units else schedule.capped(lr, full)),
    )


def _has_values(param: Tensor) -> bool:
    """A dry run that estimates memory steps tensors that have none."""
    return not (param.is_meta or isinstance(shards.local(param), FakeTensor))


def _verdicts(player: Player, known: dict[Tensor, bool]) -> dict[Tensor, bool]:
    """Tell for each of a player's parameters whether it is fresh, and let the leaders be chosen."""
    groups, held, has_lr = player.groups, player.whole_groups, schedule.has_lr(player.groups)
    is_open = any(group["relative_step"] is None for group in groups)
    is_new = any(p.grad is not None and p not in known for p in player.all_params)
    can_look = all(map(_has_values, player.all_params))
    looks = freshness.verdicts(held, known) if is_open and is_new and can_look else known
    # Where no layer tells, an lr is all that is known of the scale.
    found = {
        param: chosen(group, not has_lr if looks.get(param) is None else bool(looks[param]))
        for group, params in zip(groups, held, strict=True)
        for param in params
    }
    schedule.elect(groups, True, [[p for p in params if found[p]] for params in held])
    for group, params in zip(groups, held, strict=True):
        if has_lr and group["relative_step"] is None and schedule.runs_ahead(group, groups):
            found |= dict.fromkeys(params, False)
    schedule.elect(groups, False, [[p for p in params if not found[p]] for params in held])
    return found
