"""Converts what earlier releases stored. docs/reference/formats.md describes the formats.

The names and numbers here are those of the stored data, and so never follow the rest of the code.
"""

import sys
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

Group = dict[str, Any]
Entries = dict[Any, dict[str, Any]]

_OLD_MODULES = (
    *("_adam", "_batchnorm", "_certificates", "_eag", "_feg", "_options", "_popov", "_sequences"),
    *("_solve", "_vectors", "_core.optimizer", "_core.options", "_core.sequences"),
    *("_methods.adam", "_methods.adam.classes", "_methods.eag", "_methods.feg", "_methods.popov"),
    *("_methods.minimax_adam", "_methods.minimax_adam.classes", "_engine.vectors"),
)
_ADAPT = ("adapt", "growth", "learned_push", "learned_growth", "growth_ceiling", "lr_peak", "votes")
_GONE = (*_ADAPT, "learned", "last_beta", "first_lr", "clock")
_BASES = "basis_outputs", "basis_inputs", "basis_kernel"
_NEW_IN_MINIMAX_ADAM = {"player": None, "relative_step": False, "optimism": None, "anchor": None}


def stand_in_for_old_modules(package: Any) -> None:
    """Let pickles find their classes under the private module names of releases 1 to 4."""
    modules: dict[str, ModuleType] = dict.fromkeys(_OLD_MODULES, package)
    modules["_minimax.soap.schedule"] = schedule = ModuleType("schedule")
    vars(schedule)["Placeholder"] = float  # the default lr of release 4
    sys.modules.update({f"{package.__name__}.{name}": new for name, new in modules.items()})
    package._base.AnchoredOptimizer = package.AnchoredOptimizer  # its place in release 1


def is_old(group: Group) -> bool:
    """Tell whether `upgraded` has work to do on a group."""
    return _has_adapt(group) or (group.get("format_version") in (3, 4) and "averaged" in group)


def options(group: Group) -> Group:
    """Return a pickled optimizer's defaults or group, without the entries that are gone."""
    return {name: value for name, value in group.items() if name not in _GONE}


def defaults(old: Group, group: Group) -> Group:
    """Return today's defaults of a pickled optimizer that has this group."""
    return options(old) | (_NEW_IN_MINIMAX_ADAM if group["method"] == "MinimaxAdam" else {})


def upgraded(
    group: Group, entries: Entries, params: Sequence[Tensor] = ()
) -> tuple[Group, Entries]:
    """Return a stored group and the state of its parameters in today's format, as copies."""
    if not is_old(group):
        return group, entries
    return _frozen(group, entries) if _has_adapt(group) else _format_5(group, entries, params)


def beside_adams_moments(entry: dict[str, Any]) -> dict[str, Any]:
    """Return what `MinimaxAdam` adds to a state of Adam's: a trained layer's age, an anchor."""
    steps = float(entry["step"])
    scales = torch.tensor([steps, 0, 0, -1.0 if steps else 0, 0], device="cpu")
    return {"scales": scales, "anchor_offset": torch.zeros_like(entry["exp_avg"])}


def drop_stale_anchors(group: Group, anchors: Iterable[tuple[Tensor, Any]], gradients: int) -> None:
    """Zero each offset of format 1 that stood still while torch's Adam carried it along.

    That format has no sure sign of it. Adam's counters are then ahead of our gradients, as they
    also are after a plain switch from Adam, and the anchor is farther away than our steps leave it.
    """
    lr = max(abs(float(group[name])) for name in _lrs(group))
    lag = 1 / max(group["average_rate"], 1 / (group["age"] + 1))
    limit = 3 * lr * (1 + group["push"]) * lag  # Adam's steps do not pass 3·lr on average
    for offset, steps in anchors:
        offset.mul_(~((steps > gradients) & (offset.square().mean() > limit**2)))


def _lrs(group: Group) -> set[str]:
    return group.keys() & {"lr", "initial_lr", "max_lr", "min_lr", "nominal_lr"}


def _has_adapt(group: Group) -> bool:
    return group.get("method") in ("AnchoredAdam", "AnchoredAdamW") and bool(group.get("adapt"))


def _frozen(old: Group, entries: Entries) -> tuple[Group, Entries]:
    """Turn what ``adapt=True`` has learned into fixed options."""
    push, growth = float(old.get("learned_push", 0)), float(old.get("learned_growth", 1))
    beta1, beta2 = old["betas"]
    beta1 *= max(0, 1 - max(0, old.get("votes", 0) - 1) / 10)  # It faded over ten votes.
    group = options(old) | {"push": push, "average_rate": 0.7, "betas": (beta1, beta2)}
    group |= {name: growth * old[name] for name in _lrs(old)}
    state = {}
    for key, entry in entries.items():
        state[key] = {name: value for name, value in entry.items() if name != "slow_anchor"}
        if "anchor" in entry:  # It held (z − z̄)/growth, and now holds ẑ − z̄.
            state[key]["anchor"] = growth * (1 + push) * entry["anchor"]
    return group, state


def _format_5(old: Group, entries: Entries, params: Sequence[Tensor]) -> tuple[Group, Entries]:
    """``average=True`` counted rounds of seven steps, and format 3 nothing else."""
    rounds, *later = map(float, old["averaged"])
    steps, usual = later or (7 * rounds, 0.0)
    averaged = float(old["iteration"]), steps if rounds or old["average"] != 1 else 0.0, usual
    group: Group = options(old) | {"format_version": 5, "averaged": averaged}
    if old["method"] == "MinimaxAdam":
        peak = max(abs(float(old[name])) for name in ("lr", "first_lr") if name in old)
        new = {name: value for name, value in _NEW_IN_MINIMAX_ADAM.items() if name != "player"}
        group = new | group | {"peak_lr": peak, "relative_step": False}
    if {"relative_step", "peak_lr"} <= group.keys():
        peak = float(group["peak_lr"])  # Each group took its full step at its own peak.
        group["peak_lr"] = 1.0 if group.pop("at_placeholder", False) else peak, peak, True, True
        group["optimism"] = None if group["optimism"] == 1 else group["optimism"]  # the default
        if group.get("player") not in ("generator", "discriminator"):
            group["anchor"] = group["anchor"] or "moving"  # A bound would shrink what has grown.
    state = {key: dict(entry) for key, entry in entries.items()}
    for entry, param in zip(state.values(), params, strict=False):
        if old["method"] == "MinimaxAdam" and {"step", "exp_avg"} <= entry.keys():
            entry.update(beside_adams_moments(entry))
            entry.pop("probe", None)  # A partial load has left that of the template.
            entry.update({"probe": entry.pop("sample")[:, 1:3]} if "sample" in entry else {})
        elif old["method"] == "MinimaxSOAP" and "scales" in entry:
            # The scales ended with the number of entries and the first weights' squared norm.
            age, mean, size, count, square = entry["scales"].unbind()
            first = torch.where(square > 0, (square / count).sqrt(), -1)
            entry["scales"] = torch.stack([age, mean, size, old["iteration"] - age, first])
            if entry.keys() & set(_BASES):
                _in_tiles(entry, param)
            if "momentum" in entry:  # It was that of the directions.
                entry["momentum"] = torch.zeros_like(entry["momentum"])
    return group, state


def _in_tiles(entry: dict[str, Any], param: Tensor) -> None:
    """The variance was in the order (outputs, kernel, inputs), and a thin table had large bases."""
    variance, widths = entry["variance"], [1, 1]
    if hasattr(variance, "full_tensor"):  # A distributed checkpoint has filled today's shards.
        variance = variance.full_tensor()
    entries = variance.numel() if is_lazy(param) else param.numel() * (1 + param.is_complex())
    for axis, name in ((axis, name) for axis, name in enumerate(_BASES[:2]) if name in entry):
        blocks, widths[axis], _ = entry[name].shape
        if blocks * widths[axis] ** 2 > max(entries, 1 << 20):
            size = entries // (len(param) * variance.shape[1]) if axis else len(param)
            rows = variance.transpose(0, 2 * axis)
            unrotated = entry.pop(name).square() @ rows.reshape(blocks, widths[axis], -1)
            variance = unrotated.view(rows.shape)[:size].transpose(0, 2 * axis)
            widths[axis] = 1
            del entry[name.replace("basis", "covariance")]
    tiles = variance.unflatten(2, (-1, widths[1])).unflatten(0, (-1, widths[0]))
    entry["variance"] = tiles.permute(0, 3, 2, 1, 4).reshape(variance.shape).contiguous()
