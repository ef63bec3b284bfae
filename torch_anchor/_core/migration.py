"""Brings a group's buffers up to date with the format, the options and the parameters.

This waits for the first step or view. An offset needs the weights, which may be loaded after the
optimizer, and ZeRO loads state without calling us.
"""

import torch
from torch import Tensor

from .._engine.buffers import COUNTER
from .._engine.shards import local
from .._engine.vectors import Vectors
from . import checkpoint
from .method import FORMAT_VERSION, Method
from .options import Group

Forms = dict[int, tuple[bool, object]]
"""By a group's place: whether its anchor was last kept as an offset, and in which state entry."""


def update(method: Method, forms: Forms, formats: bool = True) -> None:
    """Convert the anchors whose option has been switched, and those of format 1."""
    state, count, has_new = method.state, 0, False
    for place, group in enumerate(method.param_groups):
        entry = state.get(group["params"][0]) if group["params"] else None
        count, has_new = count + len(group["params"]), has_new or entry is None
        if isinstance(group["idle"], str):  # ZeRO has loaded a plain checkpoint
            group["idle"] = checkpoint.read_idle(group["idle"])[0]
        is_old = group["format_version"] == 1
        if is_old and not formats:
            continue
        wanted = method._keeps_offset(group)
        held, seen = forms.get(place, (wanted, None))
        held = not is_old and (held if entry is seen else wanted)
        if held != wanted and group["started"] and group["anchor"] != "none":
            # Position and offset are each the weights less the other.
            _reflect(method, group, [p for p in group["params"] if "anchor" in method.state[p]])
            if is_old:
                _drop_stale_offsets(method, group)
        group["format_version"] = FORMAT_VERSION
        forms[place] = wanted, entry
    if has_new or len(state) > count:
        _drop_swapped_parameters(method)


def _reflect(method: Method, group: Group, params: list[Tensor]) -> None:
    v = Vectors(maximize=False)
    v.anchor.mul_(-1).add_(v.weights)
    if "lead" in method._offset(group):
        v.anchor.add_(v.lead, -1)
    method._run(v.program, group, params)


@torch.no_grad()
def _drop_stale_offsets(method: Method, group: Group) -> None:
    """Forget an anchor that stood still while torch's Adam carried the checkpoint along.

    Format 1 has no sure sign of that. Adam's counters are then ahead of ours, as they also are
    after a plain switch from Adam, and the anchor is farther away than our own steps leave it.
    """
    consumed = group["iteration"] * len(method.phases()) + group["phase"]
    lr = max(abs(float(group.get(name, 0))) for name in ("lr", "initial_lr", "max_lr"))
    lag = 1 / max(group["average_rate"], 1 / (group["age"] + 1))
    limit = 3 * max(lr, group["nominal_lr"]) * (1 + group["push"]) * lag
    for entry in (method.state[p] for p in group["params"] if "anchor" in method.state[p]):
        offset = local(entry["anchor"])
        offset.mul_(~((entry[COUNTER] > consumed) & (offset.square().mean() > limit**2)))


def _drop_swapped_parameters(method: Method) -> None:
    """Accelerate puts sharded parameters into the groups, and leaves the state of the old ones."""
    live = {param for group in method.param_groups for param in group["params"]}
    for key in [key for key in method.state if isinstance(key, Tensor) and key not in live]:
        del method.state[key]
