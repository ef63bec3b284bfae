"""What each option may be. Checked for every group, when it is added and when it is loaded."""

import difflib
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from torch import Tensor

from ..constraints import Box, NonNegative

Group = dict[str, Any]
Rule = tuple[Callable[[Any], bool], str]
"""The test of an option's value, and the words for what passes it."""

ANCHORS = ("fixed", "ascending", "descending", "average", "none")
ANCHOR_SIGN = {"ascending": 1.0, "descending": -1.0}


class TheoryWarning(UserWarning):
    """A setting runs, but lies outside the range in which the method is proven to converge.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", TheoryWarning)  # to be stopped by such a setting
    """


def _number(test: Callable[[float], bool]) -> Callable[[Any], bool]:
    def accepts(value: Any) -> bool:
        if isinstance(value, Tensor) and value.numel() == 1:
            if not value.is_cpu:  # reading it would make the host wait for the device
                return True
            value = value.item()
        real = isinstance(value, (float, numbers.Real)) and not isinstance(value, bool)
        return real and test(value)

    return accepts


def one_of(*allowed: Any) -> Callable[[Any], bool]:
    """Return the test for a choice of words, flags and None."""
    return lambda value: isinstance(value, str | bool | None) and value in allowed


def _pair(value: Any, test: Callable[[Any], bool]) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and all(map(test, value))


_positive = _number(lambda x: 0 < x < math.inf)
is_fraction = _number(lambda x: 0 <= x < 1)
_unit = _number(lambda x: 0 <= x <= 1)
NON_NEGATIVE = (_number(lambda x: 0 <= x < math.inf), "a finite number, zero or more")
_POSITIVE_OR_NONE = (lambda x: x is None or _positive(x), "a finite number above zero, or None")
FLAG = (lambda x: isinstance(x, int) and x in (0, 1), "True or False")
_HINT = (one_of(None, False, True), "True, False or None")
_UNSUPPORTED = (one_of(False), "False (torch.optim.Adam has this mode, and this class does not)")

_RULES: dict[str, Rule] = {
    "lr": (_number(math.isfinite), "a finite number"),
    "lipschitz": _POSITIVE_OR_NONE,
    "anchor": (one_of(*ANCHORS), f"one of {', '.join(map(repr, ANCHORS))}"),
    "anchor_gradient": (
        lambda x: one_of("reuse", "fresh")(x) or _unit(x),
        "'reuse' or 'fresh' (on AnchoredPopov also a number from 0 to 1)",
    ),
    "c0": _POSITIVE_OR_NONE,
    "condition_number": (_number(lambda x: 1 <= x < math.inf), "a finite number, 1 or more"),
    "push": NON_NEGATIVE,
    "average": (
        lambda x: FLAG[0](x) or is_fraction(x),
        "True, False, or the decay of the moving average, such as 0.999",
    ),
    "average_rate": (_unit, "a number from 0 to 1"),
    "restart": (
        lambda x: one_of(None, "adaptive")(x) or (type(x) is int and x > 0),
        "None, 'adaptive' or a whole number of iterations above zero",
    ),
    "constraint": (
        lambda x: x is None or (callable(x) and not isinstance(x, type)),
        "None, a constraint such as Simplex(), or a function (tensor, step_size) -> tensor",
    ),
    "maximize": FLAG,
    "variant": (one_of("V", "C"), "'V' (a decaying step) or 'C' (a constant one)"),
    "rho": (_number(math.isfinite), "a finite number"),
    "betas": (
        lambda x: _pair(x, is_fraction),
        "two numbers from 0 up to, but not including, 1",
    ),
    "eps": NON_NEGATIVE,
    "weight_decay": NON_NEGATIVE,
    "amsgrad": FLAG,
    "decoupled_weight_decay": FLAG,
    "foreach": _HINT,
    "fused": _HINT,
    "capturable": _UNSUPPORTED,
    "differentiable": _UNSUPPORTED,
}
ALL = _RULES.keys()

_INSIDE = ("torch", __name__.partition(".")[0])
_FOREIGN = ("learning_rate", "step_size")
_OTHER_OPTIMIZERS = ("momentum", "nesterov")  # which scripts also hand to Adam


def plain(name: str, value: Any) -> Any:
    """The value in built-in types: a checkpoint with NumPy scalars is not weights-only."""
    # Hydra's lists, NumPy's arrays and tensors are all sequences, and share no base class.
    has_axis = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    is_pair = name == "betas" and has_axis
    if isinstance(value, list | tuple) or (is_pair and not isinstance(value, str | set | dict)):
        return tuple(plain(name, part) for part in value)
    # A tensor lr stays one, because its owner may change it in place.
    if isinstance(value, Tensor) and value.numel() == 1 and not name.endswith("lr"):
        return value.item()
    if type(value).__module__ == "numpy" and getattr(value, "shape", None) == ():
        return value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def is_unset(value: Any) -> bool:
    """Whether an optional option has its default."""
    return value is None or value is False


def check_values(
    owner: str, group: Group, names: Iterable[str], own: Mapping[str, Rule] | None = None
) -> None:
    """Refuse a value that is not allowed for one of the named options. ``own`` rules go first."""
    for name in names:
        rule = (own or {}).get(name) or _RULES.get(name)
        if rule and not rule[0](group[name]):
            raise ValueError(f"{owner} got {name}={group[name]!r}. Set it to {rule[1]}.")


def check_box(group: Group) -> None:
    """Refuse a constraint that does not go with Adam's direction."""
    if group.get("constraint") and not isinstance(group["constraint"], Box | NonNegative):
        raise ValueError(
            f"{group['method']} got constraint={group['constraint']!r}, and takes only Box and "
            "NonNegative. Adam scales each entry's step, so any other projection would lead to "
            "a wrong point. Use a Box to clamp the weights, or FEG, EAG or AnchoredPopov."
        )


def check_keywords(kind: type, keywords: Iterable[str]) -> None:
    """Refuse an argument that the constructor does not have, and suggest the nearest."""
    known = inspect.signature(kind.__init__).parameters  # type: ignore[misc]
    if not any(p.kind is p.VAR_KEYWORD for p in known.values()):
        for name in set(keywords) - known.keys():
            raise TypeError(unknown_option(kind.__name__, name, list(known)[2:]))


def check_first_lr(owner: str, group: Group, defaults: Group) -> None:
    """Refuse a negative lr where Adam does, in the constructor, and where it implies R."""
    lr = group["lr"] if "lipschitz" in group else defaults["lr"]
    if _number(math.isfinite)(lr) and not NON_NEGATIVE[0](lr):
        raise ValueError(
            f"{owner} got lr={lr!r}. Set it to {NON_NEGATIVE[1]}, and ascend with maximize=True."
        )


def check_keys(
    owner: str, keys: set[str], known: Collection[str], optional: Collection[str]
) -> None:
    """Refuse a key that was meant as an option. Other keys are the user's notes, as in torch."""
    for key in keys - {"params", *known, *optional, *_OTHER_OPTIMIZERS * ("betas" in known)}:
        near = [n for n in known if n not in optional and abs(len(n) - len(str(key))) <= 2]
        is_option = key in (*_RULES, *_FOREIGN, *_OTHER_OPTIMIZERS)
        if is_option or difflib.get_close_matches(str(key), near, 1, 0.78):
            raise ValueError(unknown_option(owner, key, known))


def unknown_option(owner: str, name: str, known: Collection[str]) -> str:
    """The message for an option that does not exist."""
    guess = difflib.get_close_matches(name, list(known), 1)
    advice = f"Did you mean {guess[0]!r}?" if guess else "Remove it."
    return f"{owner} has no option {name!r}. {advice} The options are {', '.join(known)}."


def caller_level() -> int:
    """The ``stacklevel`` that makes a warning point at the first line outside torch and us."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    return level


def arguments(scope: dict[str, Any]) -> dict[str, Any]:
    """A constructor's arguments, from its ``locals()``."""
    return {name: value for name, value in scope.items() if name not in ("self", "__class__")}
