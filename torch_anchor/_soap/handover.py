"""The way back: turns a checkpoint of MinimaxSOAP into one of torch's Adam, AdamW or RMSprop."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Adam, Optimizer, RMSprop

from .. import _stored
from .._base import checkpoint, shards
from .._base.options import Group
from . import blocks, layers, schedule
from .optimizer import SCHEDULERS_KEYS
from .parts import Slab


def adam_state_dict(saved: dict[str, Any], adam: Optimizer) -> dict[str, Any]:
    """Return a state dict from which ``adam`` continues a run of `MinimaxSOAP`.

    The variance, the step count and the lr carry over, and the other options are those of ``adam``.
    A run that had no lr takes that of ``adam``, at its place in the schedule. The average stays
    behind. Any other optimizer's state dict is returned as it is.

    Args:
        saved: What ``state_dict()`` returned.
        adam: A ``torch.optim.Adam``, ``AdamW`` or ``RMSprop`` with the same groups of parameters.

    Examples:
        >>> from torch_anchor import MinimaxSOAP
        >>> model = torch.nn.Linear(2, 1)
        >>> opt = MinimaxSOAP(model.parameters(), lr=2e-4)
        >>> model(torch.ones(2)).backward()
        >>> opt.step()
        >>> adam = torch.optim.Adam(model.parameters())
        >>> adam.load_state_dict(adam_state_dict(opt.state_dict(), adam))
        >>> adam.step()
    """
    if not isinstance(adam, Adam | RMSprop):
        raise TypeError(
            f"adam_state_dict() got a {type(adam).__name__}. Pass the Adam, AdamW or RMSprop that "
            "is to go on, after the saved state dict."
        )
    checkpoint.check_outline(adam, saved)
    if not any(group.get("method") == "MinimaxSOAP" for group in saved["param_groups"]):
        return saved
    groups, state = [], {}
    for stored, live in zip(saved["param_groups"], adam.param_groups, strict=True):
        old, entries = _stored.upgraded(stored, checkpoint.entries(saved, stored), live["params"])
        unit = 1 if schedule.has_lr([old]) else float(live.get("initial_lr", live["lr"]))
        kept = {name: old[name] for name in ("params", "lr", *SCHEDULERS_KEYS) if name in old}
        kept |= {name: unit * value for name, value in kept.items() if name.endswith("lr")}
        groups.append(live | kept)
        for (key, entry), param in zip(entries.items(), live["params"], strict=True):
            if entry and entry[layers.SCALES][0] > 0:  # A layer without an age has no variance.
                state[key] = _moments(entry, param, live)
    return {"state": state, "param_groups": groups}


def _moments(entry: dict[str, Any], param: Tensor, group: Group) -> dict[str, Tensor]:
    step, variance = entry["step"].clone(), _unrotated(entry, param)
    zeros = torch.zeros_like(variance)
    if "alpha" in group:
        means = {"momentum_buffer": group["momentum"], "grad_avg": group["centered"]}
        return {"step": step, "square_avg": variance} | {n: 1 * zeros for n in means if means[n]}
    variance *= 1 - float(group["betas"][1]) ** float(step)  # Adam divides by this.
    largest = {"max_exp_avg_sq": variance.clone()} if group["amsgrad"] else {}
    return {"step": step, "exp_avg": zeros, "exp_avg_sq": variance, **largest}


def _unrotated(entry: dict[str, Any], param: Tensor) -> Tensor:
    """Return each entry's mean square: the diagonal, outside the eigenbasis, of the covariance."""
    shape, variance = shards.real_shape(param), shards.gathered(entry["variance"])
    if (axes := blocks.axes_of(shape)) and any(name in entry for name in layers.BASES):
        squares = [entry[name].square() if name in entry else None for name in layers.BASES]
        whole_layer = Slab(axes, slice(0, axes.padded[0]), variance.device)
        variance = whole_layer.rotate_back(whole_layer.tiling.factors(squares), shape, variance)
    variance = variance.reshape(shape).clone(memory_format=torch.contiguous_format)
    whole = torch.view_as_complex(variance) if param.is_complex() else variance
    return shards.spread_like(whole, param)
