"""MinimaxSOAP: its arguments, the methods that call the rule, and its checkpoints."""

import difflib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._average import ema
from .._average.optimizer import FORMAT_VERSION, MinimaxOptimizer, Work, was_left_behind
from .._average.player import Player
from .._base import capture, checkpoint, options, shards
from .._base.buffers import COUNTER, REMAINDER, WIDER, Buffer, exact_weights
from .._base.checkpoint import Entries
from .._base.lists import runs
from .._base.options import FLAG, NON_NEGATIVE, Group, one_of
from .._base.projection import project
from .._base.scalars import beside, precision_of
from ..constraints import Box, NonNegative
from . import batches, blocks, flat, layers, rule, schedule, skips
from .batches import Batch, Step
from .layers import Held
from .pace import chosen, judged, keeps_anchor, pace_of
from .parts import Names
from .rule import ROLES, Layer

SCHEDULERS_KEYS = ("initial_lr", "max_lr", "min_lr", "max_momentum", "base_momentum", "swa_lr")
_ANCHORS = ("first", "moving", "bounded", "origin", "both", "none")
_HOOKS = ("update", "direction", "step_length", "anchored_move")
_OVERRIDES = ("relative_step", "step_scale")  # Once given, they also hold after a load.
_OF_THE_STATE = ("amsgrad", "decoupled_weight_decay")
_RULES: dict[str, options.Rule] = {
    "relative_step": (
        lambda x: x is None or FLAG[0](x) or options.is_fraction(x),
        "None, True, False, or the first step as a share of a layer's size, such as 0.1",
    ),
    "rotate": FLAG,
    "capturable": FLAG,
    **dict.fromkeys(
        ("step_scale", "optimism"),
        (lambda x: x is None or NON_NEGATIVE[0](x), f"None, or {NON_NEGATIVE[1]}"),
    ),
    "anchor": (one_of(None, *_ANCHORS), f"None, {', '.join(map(repr, _ANCHORS))}"),
}


class MinimaxSOAP(MinimaxOptimizer):
    """An optimizer for GANs and other adversarial training, in the place of Adam.

    It runs Adam in the eigenbasis of each layer's gradient covariance, as SOAP does
    ([Vyas et al., 2024](https://arxiv.org/abs/2409.11321)), and pulls the weights toward an anchor.
    A fresh layer's step is relative to its size, and a trained layer's follows ``lr``. The weights
    tell which is which, at a layer's first step. `eval` shows an EMA of the weights.
    There is no convergence theory, and the rule may improve from one release to the next. Its
    arguments and its checkpoints will keep working. It also loads the checkpoints of Adam, RMSprop
    and `MinimaxAdam`.

    It takes the arguments of ``torch.optim.Adam``, and each can be set for a single group.
    ``foreach`` and ``fused`` have no effect, and ``differentiable`` is refused. An entry whose
    gradient is zero does not move, and a layer skips a gradient that is not finite.

    Args:
        lr: What you would give Adam. Fresh layers take from it only the schedule and the ratios
            between groups. The default of 1.0 stands for none: a trained layer's step is then
            short, and relative to its size.
        betas: Adam's, for the trained layers. A fresh one has its own, unless you set ``optimism``.
        eps: It is added to the gradient's root mean square, in quadrature.
        weight_decay: As in AdamW, or as in Adam with ``decoupled_weight_decay=False``. In a fresh
            layer it takes what AdamW's would at the same ``lr``, or at 0.001 if that is less.
        capturable: True lets a CUDA graph take the step. The eigenbasis learns only in steps
            outside the graph.
        player: ``"generator"`` or ``"discriminator"``. It picks the step and the ``anchor``.
            A group may also have any other name, which counts as none.
        maximize: Ascend the gradient.
        average: True, False or the decay of the EMA, as in `MinimaxOptimizer`.
        step_scale: A factor on every step. If it is given, it also holds after a load.
        relative_step: True takes every layer for fresh, and False for trained. If it is given, it
            also holds after a load. A number is True, and sets the first step over a layer's size.
            That is otherwise 0.14 for a generator of six layers and 0.1 for any other player, up
            to 1.4 times as long with fewer layers, and down to half with more. A network with a
            single output and no ``player`` has 0.05.
        rotate: False leaves out the eigenbasis, and with it the matrix products.
        optimism: The step follows m + optimism · (m − the last m), where m is the momentum. By
            default it follows the newest gradient.
        anchor: ``"first"`` pulls the weight matrices toward an anchor that begins at their first
            values and follows them slowly, so that a network cannot memorise its data. ``"moving"``
            follows closely, and damps circling. ``"bounded"`` is that in fresh layers, and pulls a
            matrix back that grows faster than by chance. Each takes one copy of the weights.
            ``"origin"`` pulls toward zero, and ``"both"`` is that and ``"moving"``. A discriminator
            has ``"first"``, a generator ``"none"``, and any other network ``"bounded"``.
        constraint: `Box` or `NonNegative`, which clamps the weights after each step. Such a
            group is not rotated, since a rotated step that is clamped stops at a wrong point.

    Attributes:
        process_group: Set it to DDP's group if its ranks have different kinds of device. The first
            rank then sends each new basis to the others, so every rank must take every step.

    Examples:
        >>> import torch
        >>> z = torch.zeros(1)
        >>> opt = MinimaxSOAP([z])
        >>> for _ in range(1000):
        ...     z.grad = z - 2
        ...     opt.step()
        >>> _ = opt.eval()
        >>> round(z.item(), 2)
        2.0
    """

    process_group: Any = None
    # A distributed checkpoint of format 4 loads only into groups that have no further key.
    _optional: Mapping[str, Any] = {
        **dict.fromkeys(("player", "constraint", "foreach", "fused", "step_scale")),
        **dict.fromkeys(("amsgrad", "capturable", "differentiable"), False),
        "decoupled_weight_decay": True,
    }
    _names = Names()

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = schedule.NO_LR,
        betas: Sequence[float | Tensor] = rule.BETAS,
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        foreach: bool | None = None,
        maximize: bool = False,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        decoupled_weight_decay: bool = True,
        player: str | None = None,
        average: bool | float = 0.999,
        step_scale: float | None = None,
        relative_step: bool | float | None = None,
        rotate: bool = True,
        optimism: float | None = None,
        anchor: str | None = None,
        constraint: Box | NonNegative | None = None,
    ) -> None:
        check_player(type(self).__name__, player)
        lr = schedule.NO_LR if lr is None else lr
        super().__init__(**options.arguments(locals()))

    def is_fresh(self, param: Tensor) -> bool | None:
        """Tell whether a parameter takes the relative step. It is None before the first step.

        Examples:
            >>> layer = torch.nn.Linear(64, 64)
            >>> opt = MinimaxSOAP(layer.parameters(), lr=2e-4)
            >>> layer(torch.randn(64)).sum().backward()
            >>> opt.step()
            >>> opt.is_fresh(layer.weight)
            True
        """
        for group in self.param_groups:
            if any(param is each for each in group["params"]):
                found = layers.was_fresh(self.state.get(param, {}))
                return None if found is None else chosen(group, found)
        raise ValueError(
            "is_fresh() got a tensor that is in none of the optimizer's groups. Pass one of its "
            "parameters, such as layer.weight."
        )

    # The rule. A subclass that overrides one of these four gets one whole parameter in each call.

    def update(
        self, weights: Tensor, gradient: Tensor, state: dict[str, Any], group: Group
    ) -> None:
        """Take a layer's step: `direction`, `step_length`, the weight decay and `anchored_move`.

        Beside the buffers, which must be changed in place, ``state`` holds the functions
        ``"rotate"`` and ``"rotate_back"``, the layer's ``"size"``, and its step ``"k"``. A gradient
        that was not finite arrives as zeros, and ``"live"`` is 0 where it is zero, and otherwise 1.
        """
        direction = self.direction(gradient, state, group)
        length = self.step_length(state, group)
        if group["weight_decay"] and group.get("decoupled_weight_decay", True):
            weights.mul_(1 - state["pace"].shrinkage * state["live"])
        length = length if isinstance(length, Tensor) else beside(weights, length)
        self.anchored_move(weights, direction, length, state, group)

    def direction(self, gradient: Tensor, state: dict[str, Any], group: Group) -> Tensor:
        """Return the direction to descend against, with entries of about 1."""
        return rule.direction(gradient, _layer(state), state["pace"])

    def step_length(self, state: dict[str, Any], group: Group) -> Tensor | float:
        """Return the factor on a layer's direction."""
        return state["length"]

    def anchored_move(
        self,
        weights: Tensor,
        direction: Tensor,
        length: Tensor,
        state: dict[str, Any],
        group: Group,
    ) -> None:
        """Subtract ``length * direction`` from the weights, and pull them toward the anchor."""
        layer, pace = _layer(state), state["pace"]
        offset, kind = layer.anchor_offset, pace.anchor
        if rule.damps(pace) and offset is not None:
            rule.damp(weights, offset, direction, length, layer.live)
        else:
            rule.descend((weights, offset if kind == "first" else None), direction, length)
        if layer.growth is not None and layer.stride is not None and kind not in ("moving", "none"):
            rate = rule.slow_pull(layer, layer.growth, layer.stride, pace)
            if offset is not None and kind == "first":
                rule.pull_to_first(weights, offset, rate, layer.k)
            else:
                weights.addcmul_(weights, rate, value=-1)

    def buffers(self, param: Tensor, group: Group) -> Mapping[str, Buffer | None]:
        names, axes = self._names, self._axes(param, group)
        has_momentum, has_offset = self._state_outline(group)[1:]
        variance = Buffer()
        if axes:
            by_rows = not self._is_overridden()
            variance = Buffer(axes.rotated_shape, precision_of(param), by_rows=by_rows)
        if param.is_complex() and not axes and "rotate" in self.defaults:
            variance = Buffer(shards.real_shape(param), precision_of(param))
        return layers.declare(param, axes) | {
            names.variance: variance,
            names.largest_variance: variance if group.get("amsgrad") else None,
            names.momentum: Buffer() if has_momentum else None,
            names.anchor_offset: Buffer() if has_offset else None,
        }

    def check(self, group: Group) -> None:
        options.check_values(type(self).__name__, group, self._option_names(group), _RULES)
        options.check_box(group)
        name = str(group.get("player"))
        if "rotate" in self.defaults and difflib.get_close_matches(name.lower(), ROLES, 1, 0.8):
            check_player(type(self).__name__, name)

    # From parameters to the rule.

    def _check_step(self) -> None:
        super()._check_step()
        flat.refuse_replaced(type(self).__name__, self.param_groups, self._given_shapes)

    def _step_player(self, player: Player, work: Work) -> None:
        """A player that waits behind a factor of zero takes no step, where that is free to see."""
        for group in player.groups:
            schedule.follow(group)
        params = player.all_params
        is_seen = player.may_read and not shards.is_sharded(params[0])
        gradients = (param.grad for param in reversed(params) if param.grad is not None)
        if not is_seen or any(torch.linalg.vector_norm(each).tolist() for each in gradients):
            super()._step_player(player, work)

    @torch.compiler.disable
    def _end_step(self, endings: list[Callable[[], None]]) -> None:
        super()._end_step(endings)
        skips.report(self._memos.values())

    def _descend(self, player: Player, group: Group, blend: ema.Blend, k: Any, work: Work) -> None:
        planned, rotates = self._batches(player, group), self._rotates(group)
        kinds = {batch.is_fresh for batch in planned}
        paces = {is_fresh: pace_of(player, group, is_fresh, rotates, k) for is_fresh in kinds}
        for batch in planned:
            batch.advance()
            gradients, like = _gradients(batch.params, group), batch.params[0]
            step = Step(paces[batch.is_fresh], blend, k % rule.PERIOD == 0, player.may_read)
            # A compiler would skip the rounding of 16-bit weights.
            is_plain = like.dtype not in WIDER and not (
                shards.is_sharded(like) or like.is_complex()
            )
            if work.is_compiling and is_plain and not self._is_overridden():
                work.moves.append(partial(self._move, batch, gradients, group, *step.apart(like)))
            else:
                self._move(batch, gradients, group, step)
            work.endings.append(partial(self._keep_up, player, batch, gradients, group))

    def _move(
        self, batch: Batch, gradients: list[Tensor], group: Group, step: Step, apart: Any = None
    ) -> None:
        """Take the ordinary step, which is all that a compiler or a CUDA graph sees."""
        step = step if apart is None else step.given(apart.unbind())
        with torch.autocast(gradients[0].device.type, enabled=False):
            numbers = batch.measure(gradients, step, group["eps"])
            for part in batch.parts:
                for rounded, gradient, state in part.pieces(gradients, numbers):
                    gradient = -gradient if group["maximize"] else gradient
                    state["live"] = torch.ne(gradient, 0, out=torch.empty_like(gradient))
                    with exact_weights(rounded, state) as weights:
                        step.blend.apply(state, weights)
                        self.update(weights, gradient, state | {"pace": step.pace}, group)

    def _keep_up(self, player: Player, batch: Batch, gradients: list[Tensor], group: Group) -> None:
        """Do what follows the move. A CUDA graph would repeat what is only due now and then."""
        params, (steps,) = batch.params, batch.steps
        if group.get("constraint"):
            project(group["constraint"], 0.0, list(map(shards.local, params)), params)
        if group.get("capturable") and capture.is_running():
            return
        if rule.is_due(steps, rule.SAMPLES):
            with torch.autocast(params[0].device.type, enabled=False):
                batch.observe(gradients)
                if rule.is_due(steps, rule.REFRESHES):
                    batch.refresh(partial(self._agree, params[0]))
        if steps % skips.PATIENCE == 0:
            skips.look(player, group, params, batch.scales.select(1, 0), batch.power)

    def _batches(self, player: Player, group: Group) -> list[Batch]:
        """Return the batches of the parameters that have a gradient. They are planned once."""
        memo = player.memo.setdefault(id(group), {"plans": {}})
        moving = [param for param in group["params"] if param.grad is not None]
        if memo.get("moving") == list(map(id, moving)):
            return memo["batches"]
        alike, plans, found = defaultdict(list), memo["plans"], judged(player, moving)
        for param in moving:
            counter = self.state[param][COUNTER]
            (steps,) = self._step_counts.get(counter) or [int(counter.tolist())]
            alike[steps, chosen(group, found[param].is_fresh)].append(param)
        memo.update(moving=list(map(id, moving)), batches=[])
        for (steps, is_fresh), params in alike.items():
            if (key := frozenset(map(id, params))) not in plans:
                for other in [other for other in plans if other & key]:
                    del plans[other]
                plans[key] = self._plan(player, group, params, steps, is_fresh)
                player.accept_state()
            memo["batches"] += plans[key]
        return memo["batches"]

    @torch.inference_mode(False)
    @torch.no_grad()
    def _plan(
        self, player: Player, group: Group, params: list[Tensor], steps: int, is_fresh: bool
    ) -> list[Batch]:
        held = [Held(param, self.state[param], self._axes(param, group)) for param in params]
        planned = batches.plan(held, steps, self._names, self._is_overridden())
        starts = judged(player, params)
        for batch in planned:
            batch.is_fresh = is_fresh
            batch.begin([starts[param].first_rms for param in batch.params])
            # The host counts along, so that it need not read the device.
            self._step_counts.update(dict.fromkeys(batch.counters, batch.steps))
        return planned

    def _agree(self, param: Tensor, basis: Tensor) -> None:
        """Take the first rank's new basis, since a factorisation may differ between devices."""
        mesh, _ = shards.spread(param)
        for ranks in filter(None, mesh.get_all_groups() if mesh else [self.process_group]):
            # FSDP2's CPU offload leaves the state on the host, which NCCL does not serve.
            shared = basis.to(mesh.device_type if mesh else basis.device)
            dist.broadcast(shared, dist.get_global_rank(ranks, 0), group=ranks)
            basis.copy_(shared)

    def _is_overridden(self) -> bool:
        hooks = {name: getattr(getattr(self, name), "__func__", None) for name in _HOOKS}
        return any(hook is not vars(MinimaxSOAP)[name] for name, hook in hooks.items())

    def _rotates(self, group: Group) -> bool:
        return "rotate" in self.defaults and group["rotate"] and not group.get("constraint")

    def _axes(self, param: Tensor, group: Group) -> blocks.Axes | None:
        return blocks.axes_of(shards.real_shape(param)) if self._rotates(group) else None

    def _state_outline(self, group: Group) -> Any:
        has_momentum = rule.gradients_share(float(group["betas"][0]), group["optimism"]) != 1
        return super()._state_outline(group), has_momentum, keeps_anchor(group)

    # Groups and checkpoints.

    def _create_attributes(self) -> None:
        super()._create_attributes()
        self._given_shapes: set[tuple[int, ...]] = set()

    def _complete(self, group: Group, checks_keys: bool) -> None:
        self._given_shapes.update(flat.shapes_of(type(self).__name__, group["params"]))
        group["lr"] = schedule.NO_LR if group["lr"] is None else group["lr"]
        super()._complete(group, checks_keys)
        group["peak_lr"] = schedule.begun(group)

    def _own_entries(self, group: Group) -> Group:
        own = {"method": "MinimaxSOAP", "peak_lr": group.get("peak_lr", ())}
        return super()._own_entries(group) | own

    def _unpack_group(self, old: Group, live: Group, entries: Entries) -> tuple[Group, Entries]:
        if old.get("method") == live["method"]:  # What it does not hold, it had at the default.
            live = {n: v for n, v in live.items() if n in old or n not in _OF_THE_STATE}
        group, entries = super()._unpack_group(old, live, entries)
        if chosen(group, True) and not (chosen(live, True) or schedule.has_lr([group])):
            # The run had no lr, and goes on in Adam's units at its place in the schedule.
            group["peak_lr"] = live["peak_lr"]
            group["lr"] = group["lr"] * schedule.course(live).given
        group.update({name: live[name] for name in _OVERRIDES if live.get(name) is not None})
        if old.get("rotate") and group.get("constraint") and not old.get("constraint"):
            entries = {key: _begun_again(entry, True) for key, entry in entries.items()}
        return group, entries

    def _from_other(self, old: Group, new: Group, entries: Entries) -> tuple[Group, Entries]:
        """Keep the lr, the step count and an average. The moments are in no eigenbasis, and go."""
        is_stale = was_left_behind(old, entries)
        is_ours = "method" in old and not is_stale
        if not ({"amsgrad", "centered"} & old.keys() or is_stale):
            raise self._refusal(old, ", and those of Adam, AdamW, RMSprop and MinimaxAdam")
        steps = checkpoint.most_steps(entries)
        group = {name: value for name, value in new.items() if name not in SCHEDULERS_KEYS}
        group |= {n: options.plain(n, old[n]) for n in ("lr", *SCHEDULERS_KEYS) if n in old}
        course = old["peak_lr"] if is_ours and "peak_lr" in old else schedule.taken_over(group, new)
        group.update(peak_lr=course, iteration=steps, averaged=(steps, 0, 0))
        if has_average := bool(is_ours and old.get("average")):
            checkpoint.check_version(old, FORMAT_VERSION)
            averaged = tuple(map(float, old["averaged"]))
            group.update(averaged=averaged, shows_average=old["shows_average"])
        return group, {key: _begun_again(e, has_average) for key, e in entries.items() if e}


def check_player(owner: str, name: Any) -> None:
    """Refuse a player that has no role."""
    if not one_of(None, *ROLES)(name):
        raise ValueError(
            f"{owner} got player={name!r}. Set it to 'generator' or 'discriminator' (a critic is "
            "one), or leave it out."
        )


def _gradients(params: list[Tensor], group: Group) -> list[Tensor]:
    """Return the gradients, with Adam's L2 term if it is asked for."""
    gradients: Any = list(map(shards.gradient, params))
    if group["weight_decay"] and not group.get("decoupled_weight_decay", True):
        gradients = list(torch._foreach_mul(gradients, 1))
        decay = -group["weight_decay"] if group["maximize"] else group["weight_decay"]
        for run in runs(zip(map(shards.local, gradients), map(shards.local, params), strict=True)):
            own, weights = map(list, zip(*run, strict=True))
            live = torch._foreach_abs(torch._foreach_sign(own))  # Only these decay.
            torch._foreach_addcmul_(own, weights, live, decay)
    return gradients


def _begun_again(entry: dict[str, Any], with_average: bool) -> dict[str, Any]:
    """Let a layer go on with new moments. One that Adam has stepped is a trained one."""
    kept = entry.keys() & {ema.AVERAGE, ema.CHECKSUM, REMAINDER} if with_average else ()
    steps = float(entry.get(COUNTER, 0))
    is_fresh = not steps or (with_average and layers.was_fresh(entry))
    scales = torch.tensor([0, 0, 0, steps if is_fresh else -1 - steps, 0], device="cpu")
    return {name: entry[name] for name in kept} | {COUNTER: 0, layers.SCALES: scales}


def _layer(state: dict[str, Any]) -> Layer:
    return Layer._make(map(state.get, Layer._fields))
