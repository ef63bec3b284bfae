"""What the code that builds an optimizer calls the network that it trains."""

import inspect
from collections.abc import Iterator
from types import FrameType

from torch import Tensor, nn

from .._monitor.roles import role


def player_name(params: list[Tensor]) -> str | None:
    """The nearest name on the call stack that tells a generator from a discriminator."""
    frame, trained = inspect.currentframe(), set(params)
    while frame := frame and frame.f_back:
        for path, module in _modules(frame):
            own = {param for param in module.parameters() if param.requires_grad}
            # Several networks may share an optimizer, as a vocoder's discriminators do.
            if own and own <= trained and params[0] in own:
                for name in filter(role, (path.rpartition(".")[2], type(module).__name__)):
                    return name
    return None


def _modules(frame: FrameType) -> Iterator[tuple[str, nn.Module]]:
    variables = dict(frame.f_locals)
    if "self" in variables:
        variables |= getattr(variables["self"], "__dict__", {})
    for name, value in variables.items():
        if issubclass(type(value), nn.Module):  # isinstance would wake lazy proxies
            yield from value.named_modules(prefix=str(name))
