"""Brings a group's buffers up to date with the format, the options and the parameters.

This waits for the first step or view. An offset needs the weights, which may be loaded after the
optimizer.
"""

import torch
from torch import Tensor

from ... import _stored
from ..._base.options import Group
from ..._base.shards import local
from ..engine.vectors import Vectors
from .anchors import Offset
from .method import Method
from .progress import FORMAT_VERSION, Progress

Forms = dict[int, tuple[bool, object]]
"""By a group's place: whether its anchor was last kept as an offset, and in which state entry."""


def update(method: Method, forms: Forms, formats: bool = True) -> None:
    """Convert the anchors whose option has been switched, and those of format 1."""
    state, count, has_new = method.state, 0, False
    for place, group in enumerate(method.param_groups):
        entry = state.get(group["params"][0]) if group["params"] else None
        count, has_new = count + len(group["params"]), has_new or entry is None
        now = Progress(group)
        is_old = now.format_version == 1
        if is_old and not formats:
            continue
        wanted = isinstance(method._anchor_form(group), Offset)
        held, seen = forms.get(place, (wanted, None))
        held = not is_old and (held if entry is seen else wanted)
        if held != wanted and now.started and group["anchor"] != "none":
            _reflect(method, group)
        now.format_version, forms[place] = FORMAT_VERSION, (wanted, entry)
    if has_new or len(state) > count:
        _drop_swapped_parameters(method)


@torch.no_grad()
def _reflect(method: Method, group: Group) -> None:
    """Position and offset are each the weights less the other."""
    offset, now = method._anchor_form({**group, "anchor": "average"}), Progress(group)
    assert isinstance(offset, Offset)
    params, v = [p for p in group["params"] if "anchor" in method.state[p]], Vectors(maximize=False)
    v.anchor.mul_(-1).add_(v.weights)
    if "lead" in offset.factors(group):
        v.anchor.add_(v.lead, -1)
    method._run(v.program, group, params)
    if now.format_version == 1:
        gradients = now.iteration * len(method.phases()) + now.phase
        entries = (method.state[param] for param in params)
        anchors = [(local(entry["anchor"]), entry["step"]) for entry in entries]
        _stored.drop_stale_anchors(group, anchors, gradients)


def _drop_swapped_parameters(method: Method) -> None:
    """Accelerate puts sharded parameters into the groups, and leaves the state of the old ones."""
    live = {param for group in method.param_groups for param in group["params"]}
    for key in [key for key in method.state if isinstance(key, Tensor) and key not in live]:
        del method.state[key]
