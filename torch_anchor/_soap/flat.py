"""Refuses the stacks that hand over flat vectors, in which the rule cannot find the layers."""

from collections.abc import Collection, Iterable

from torch import Tensor
from torch.nn.parameter import is_lazy

from .._base.options import Group

_MARKS = {"_is_flat_param": "FSDP1", "_fsdp_flattened": "FSDP1", "ds_id": "DeepSpeed's ZeRO"}


def shapes_of(owner: str, params: Iterable[Tensor]) -> list[tuple[int, ...]]:
    """Return the shapes of some new parameters, or refuse one that has a stack's mark."""
    params = [param for param in params if not is_lazy(param)]
    for stack in (_MARKS[mark] for param in params for mark in _MARKS if hasattr(param, mark)):
        raise _refusal(owner, f"the flattened parameters of {stack}")
    return [tuple(param.shape) for param in params]


def refuse_replaced(owner: str, groups: list[Group], given: Collection[tuple[int, ...]]) -> None:
    """Raise if new vectors have taken the place of all the matrices that were ``given``."""
    params = [param for group in groups for param in group["params"]]
    if any(is_lazy(param) or param.dim() > 1 for param in params):
        return
    if any(len(shape) > 1 for shape in given) and any(p.shape not in given for p in params):
        raise _refusal(owner, "flat vectors in the place of its layers, as from DeepSpeed or FSDP1")


def _refusal(owner: str, found: str) -> ValueError:
    return ValueError(
        f"{owner} got {found}. Its step and its average need each layer in its own shape. Shard "
        "with FSDP2 (torch.distributed.fsdp.fully_shard) or ZeroRedundancyOptimizer, or use DDP."
    )
