"""Reads the averaged weights out of a live or a saved optimizer, and leaves the model alone."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .. import _stored
from .._base import sampling, shards, zero
from . import checksum, ema
from .ema import AVERAGE, CHECKSUM, NOT_SWAPPED
from .optimizer import MinimaxOptimizer
from .player import players


@torch.no_grad()
def averaged_state_dict(
    model: nn.Module, optimizer: Any, params: Iterable[Tensor] | None = None
) -> dict[str, Any]:
    """Return a copy of ``model.state_dict()`` with the averaged weights in the place of the last.

    Buffers, such as BatchNorm's statistics, and weights without an average are the model's own.
    Call it on all ranks.

    Args:
        model: The model, in either mode. For a saved optimizer, load the weights saved with it.
        optimizer: A `MinimaxOptimizer`, or what its ``state_dict()`` returned.
        params: For a saved optimizer without parameter names, whose order is not the model's: the
            parameters in the order in which the optimizer was given them.

    Examples:
        >>> from torch_anchor import MinimaxSOAP
        >>> model = nn.Linear(2, 1)
        >>> opt = MinimaxSOAP(model.parameters())
        >>> model(torch.ones(2)).backward()
        >>> opt.step()
        >>> list(averaged_state_dict(model, opt.state_dict()))
        ['weight', 'bias']
    """
    is_saved, inner = isinstance(optimizer, dict), zero.innermost(optimizer)
    groups = optimizer.get("param_groups", ()) if is_saved else getattr(inner, "param_groups", ())
    if not any(group.get("average") and "averaged" in group for group in groups):
        given = f"a dict with the keys {list(inner)[:4]}" if is_saved else type(inner).__name__
        raise ValueError(
            f"averaged_state_dict() got {given}, which keeps no average. Pass a MinimaxOptimizer "
            "that was not built with average=False, or its state_dict()."
        )
    averages = _saved(model, optimizer, params) if is_saved else _live(model, inner)
    state = model.state_dict(keep_vars=True)
    for name, value in state.items():
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value):
            state[name] = copy = value.detach().clone()
            if value in averages:
                entries = shards.local(shards.spread_like(averages[value].to(value.device), value))
                shards.local(copy).copy_(ema.finite_or(entries, shards.local(copy)))
    return state


def _live(model: nn.Module, optimizer: MinimaxOptimizer) -> dict[Tensor, Tensor]:
    if set(model.parameters()).isdisjoint(optimizer._all_params()):
        raise ValueError("The optimizer holds none of this model's parameters. Pass its own model.")
    return live_averages(optimizer)


def live_averages(optimizer: MinimaxOptimizer) -> dict[Tensor, Tensor]:
    """Return the averages that `eval` would put into the model, without a copy."""
    optimizer._read_groups()
    trusted = set().union(*map(optimizer._trusted, players(optimizer)))
    averages = {param: optimizer.state[param][AVERAGE] for param in trusted}
    for param in optimizer._all_params() if optimizer._zero.outer else ():
        if optimizer._zero.add_up(param.new_full((), param in trusted)):  # one rank holds it
            own = averages[param].to(param.dtype) if param in trusted else torch.zeros_like(param)
            averages[param] = optimizer._zero.add_up(own)
    return averages


def _saved(model: nn.Module, saved: Any, given: Iterable[Tensor] | None) -> dict[Tensor, Tensor]:
    keys = [(key, group) for group in saved["param_groups"] for key in group["params"]]
    params, averages = _in_saved_order(model, saved) if given is None else list(given), {}
    entries = [saved["state"].get(key, {}) for key, _ in keys]
    shapes = [getattr(entry.get(AVERAGE), "shape", None) for entry in entries]
    if (
        len(params) != len(keys)
        or any(s not in (None, p.shape) for s, p in zip(shapes, params, strict=False))
        or (given is None and _is_in_another_order(params, entries))
    ):
        raise ValueError(
            f"The saved optimizer's {len(keys)} parameters, in {len(saved['param_groups'])} "
            "group(s), cannot be matched with the model's by name or by order. Pass its own model, "
            "and as params= the parameters in the order in which the optimizer was given them."
        )
    shown = {}
    for (_, group), entry, param, shape in zip(keys, entries, params, shapes, strict=True):
        if shape is not None and group["shows_average"]:
            if entry[CHECKSUM] != NOT_SWAPPED:
                shown[param] = int(entry[CHECKSUM])
        elif shape is not None and ema.exists(_stored.upgraded(group, {})[0]):
            averages[param] = entry[AVERAGE]
    if len(checksum.matches(shown)) < len(shown):
        raise ValueError(
            "The optimizer was saved between eval() and train(), so the average is in the "
            "model's checkpoint. Load that one into the model, and it holds the average."
        )
    return averages


def _is_in_another_order(params: list[Tensor], entries: list[dict[str, Any]]) -> bool:
    """Tell whether the entries that a layer has sampled fit another of its shape far better."""
    alike = defaultdict(list)
    for param, entry in zip(params, entries, strict=True):
        if (table := entry.get("sample", entry.get("probe"))) is not None and AVERAGE in entry:
            now = torch.cat(sampling.pieces(shards.gathered(param))).double().cpu()
            if table.shape == (len(now), 2) and len(now) > 1:  # One entry may fit by chance.
                alike[param.shape].append((now, table[:, 1].double().cpu()))
    for pairs in alike.values():
        models, saved = map(torch.stack, zip(*pairs, strict=True))
        gaps = torch.cdist(models, saved, p=1)
        if (gaps.min(0).values < gaps.diagonal() / 10).any():
            return True
    return False


def _in_saved_order(model: nn.Module, saved: Any) -> list[Tensor]:
    """Match by name where the checkpoint has names, and by order where it has one group."""
    named, groups = dict(model.named_parameters()), saved["param_groups"]
    names = [name for group in groups for name in group.get("param_names", group["params"])]
    if named.keys() >= set(names):
        return [named[name] for name in names]
    params: list[Tensor]
    params = [p for p in named.values() if p.requires_grad or len(named) == len(names)]
    return params if len(groups) == 1 else []
