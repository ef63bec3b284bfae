"""From the players' signs to a verdict, and to what to change."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

from .advice import FAMILIES, Family, Remedy
from .losses import LossTrend
from .roles import are_discriminators
from .sample_verdicts import collapse
from .samples import Quality
from .signs import CYCLE, LAG, History, Signs
from .thresholds import (
    DWARFED,
    FEWEST_CYCLES,
    HALVED,
    MOSTLY_DEAD,
    SHRINKING,
    SPIKY,
    SWOLLEN,
    GradientLeft,
    Overshoot,
    Persistence,
    SlowWin,
    Straightness,
    Stride,
    Travel,
)


class Player(NamedTuple):
    name: str
    signs: Signs
    history: History
    family: str  # of its optimizer
    is_paused: bool = False

    @property
    def advice(self) -> Family:
        return FAMILIES[self.family]


class Finding(NamedTuple):
    verdict: str
    evidence: str
    advice: str = ""
    remedy: Remedy | None = None  # what the advice says, for a program to follow
    alone: str | None = None  # the player that it is for, unless it is for all


def _advised(
    verdict: str,
    evidence: str,
    player: Player,
    remedy: Remedy,
    form: str = "{}.",
    alone: bool = False,
) -> Finding:
    """Return a finding whose advice is the remedy, in a sentence of some form."""
    if not (words := player.advice.words(remedy, player.name if alone else "every player")):
        return Finding(verdict, evidence)
    advice = form.format(words)
    return Finding(
        verdict, evidence, advice[0].upper() + advice[1:], remedy, player.name if alone else None
    )


class Evidence(NamedTuple):
    players: list[Player]
    quality: Quality | None = None
    loss: LossTrend | None = None
    has_bursts: bool = False


def diagnose(evidence: Evidence) -> Finding:
    """Return the first finding that holds. A cause comes before the faults that it leads to."""
    players, quality, loss, has_bursts = evidence
    rules: list[Callable[[list[Player]], Finding | None]]
    rules = [*_FACTS, _too_large, _damaged, _won, _vanished, _converging]
    rules += [partial(_winning, loss), _too_small, _lopsided]
    rules += [_was_rough] if has_bursts else [_circling, _was_rough]
    finding = next(filter(None, (rule(players) for rule in rules)), None) or _healthy(players)
    # A generator that is broken, or has yet to learn, has no variety either.
    has_learned = finding.verdict not in ("step too large", "step too small", "too short")
    if quality and has_learned and (reason := collapse(quality)):
        generator = (sides(players)[0] or players)[0]
        return _advised("mode collapse", reason, generator, Remedy.SWITCH)
    return finding


def is_plain_fact(evidence: Evidence) -> bool:
    """Tell whether the verdict rests on no threshold, so that noise cannot have brought it."""
    return any(rule(evidence.players) for rule in _FACTS)


def _diverged(players: list[Player]) -> Finding | None:
    for player in players:
        if not player.history.is_finite:
            form = (
                "Go back to a checkpoint, and {}. If the curves were calm until then, look for a "
                "NaN in the data or the loss instead."
            )
            evidence = f"the weights of {player.name} are not finite"
            return _advised("step too large", evidence, player, Remedy.SHORTEN, form)
    return None


def _too_short(players: list[Player]) -> Finding | None:
    active = [p.history.cycles for p in players if p.history.cycles and not p.is_paused]
    if min(active, default=0) >= FEWEST_CYCLES:
        return None
    evidence = f"a verdict needs about {FEWEST_CYCLES * CYCLE} iterations of each player"
    return Finding("too short", evidence, "Train for longer, with every optimizer stepping.")


def _too_large(players: list[Player]) -> Finding | None:
    # Long steps are no fault while the gradients follow them smoothly, or are down to rounding.
    smoothest = min(player.signs.overshoot for player in players)
    for player in (p for p in players if p.signs.gradient_left > GradientLeft.GONE):
        name, signs, history, *_ = player
        swings = signs.overshoot > Overshoot.OSCILLATING and history.shrinkage > SHRINKING
        # A normalised step always rises to the edge of stability, and trains well there.
        if swings and smoothest > Overshoot.FOLLOWING and not player.advice.normalises:
            evidence = f"each gradient of {name} undoes the last (overshoot {signs.overshoot:.2f})"
        elif (
            signs.stride > Stride.LONG
            and smoothest > Overshoot.SMOOTH
            and not _all_persist(players)
        ):
            evidence = f"a step moves {name} by {signs.stride:.0%} of its weights' first size"
        else:
            continue
        return _advised("step too large", evidence, player, Remedy.SHORTEN)
    return None


def _damaged(players: list[Player]) -> Finding | None:
    """Find the swollen weights, and the saturated or dead units, that long steps leave."""
    stride = max(player.history.wildest_stride for player in players)
    # One player's gradient does the same when it has fitted its data, and that is no fault.
    is_ill = len(players) > 1 and any(
        p.signs.spikes > SPIKY or p.signs.gradient_left < GradientLeft.VANISHED for p in players
    )
    for player in sides(players)[0] if stride > Stride.LONG else ():
        name, _, history, *_ = player
        if history.swelling > SWOLLEN and (is_ill or stride > Stride.WILD):
            harm = f"swollen the weights of {name} {history.swelling:.0f}-fold"
        elif (
            history.dead > MOSTLY_DEAD
            and max(p.signs.gradient_left for p in players) > GradientLeft.GONE
        ):
            harm = f"left {history.dead:.0%} of {name} without a gradient"
        else:
            continue
        evidence = f"steps of up to {stride:.0%} of the weights' first size have {harm}"
        return _advised("step too large", evidence, player, Remedy.SHORTEN, "Start again, and {}.")
    return None


def _idle(players: list[Player]) -> Finding | None:
    for player in players:
        if player.is_paused:
            evidence, advice = "takes no steps", "If that is no warm-up, check its condition."
        elif not player.history.cycles:
            evidence = "has had no gradient since the monitor was attached"
            advice = "If that is no warm-up, check its loss's weight, and for saturated outputs."
        else:
            continue
        return Finding("unclear", f"{player.name} {evidence}", advice)
    return None


_FACTS = _diverged, _too_short, _idle


def _vanished(players: list[Player]) -> Finding | None:
    """Find vanished gradients, which may mean a solved game or a saturated discriminator."""
    faded = [player for player in players if player.signs.gradient_left < GradientLeft.VANISHED]
    noisy = [player for player in faded if player.signs.overshoot > Overshoot.EXACT]
    is_solved = len(faded) == len(players) and not any(
        player.advice.normalises or player.signs.straightness > Straightness.STRAIGHT
        for player in noisy
    )
    # A generator's gradient may well fade beside a live one, as when it has learned to reconstruct.
    _, discriminators = sides(players)
    suspects = [p for p in faded if p in discriminators or not discriminators]
    if len(players) == 1 or is_solved or not suspects:
        return None
    name, signs, *_ = suspects[0]
    return Finding(
        "unclear",
        f"the gradient of {name} is down to {signs.gradient_left:.1g} of its peak, which a win, a "
        "saturated output and a solved game all do",
        "Look at the discriminator's outputs on real and generated data. If they differ, it has "
        "won. If both are at one end, it is stuck.",
    )


def _won(players: list[Player]) -> Finding | None:
    generators, discriminators = sides(players)
    for generator, discriminator in product(generators, discriminators):
        name, signs, history, *_ = discriminator
        left = generator.signs.gradient_left
        if signs.gradient_left < GradientLeft.VANISHED and left > GradientLeft.ALIVE:
            evidence = f"the gradient of {name} is down to {signs.gradient_left:.1g} of its peak"
        elif left > GradientLeft.ALIVE and history.norm < DWARFED * generator.history.norm:
            evidence = f"the gradient of {name} is under {DWARFED} of that of {generator.name}"
        elif left < GradientLeft.GONE and signs.gradient_left > GradientLeft.ALIVE:
            evidence = f"{generator.name} gets no more gradient from it"
        else:
            continue
        return _advised("discriminator won", evidence, discriminator, Remedy.SWITCH)
    return None


def _winning(loss: LossTrend | None, players: list[Player]) -> Finding | None:
    """Find a discriminator that grows ever surer: its loss falls, and its slope grows steeper."""
    for generator, discriminator in product(*sides(players)):
        name, steepening = discriminator.name, generator.history.steepening
        is_long = generator.history.cycles >= SlowWin.CYCLES
        lead = discriminator.signs.gradient_left / (generator.signs.gradient_left or math.inf)
        if loss and loss.of_guessing < SlowWin.LOSS_OF_GUESSING:
            evidence = f"the loss of {name} is down to {loss.of_guessing:.0%} of that of guessing"
        elif loss and is_long and loss.of_peak < SlowWin.LOSS_OF_PEAK:
            evidence = f"the loss of {name} keeps falling, and is at {loss.of_peak:.0%} of its peak"
        elif is_long and steepening > SlowWin.STEEPENING:
            evidence = (
                f"{name} grows ever surer, as when it memorises its data: the gradient of "
                f"{generator.name} has grown {steepening:.0f}-fold"
            )
        elif not loss and 0 < lead < SlowWin.LEAD:
            evidence = f"the gradient of {name} fades, while that of {generator.name} does not"
        else:
            continue
        return _advised("discriminator won", evidence, discriminator, Remedy.SWITCH)
    return None


def _converging(players: list[Player]) -> Finding | None:
    left = max(player.signs.gradient_left for player in players)
    falls = _fall_together(players)
    # A step that is normalised stays long near a solution, so such a player is stuck.
    falls &= not any(p.advice.normalises and p.history.travel < Travel.STUCK for p in players)
    if left < GradientLeft.VANISHED or (
        falls and (len(players) == 1 or left < GradientLeft.FADING)
    ):
        return Finding("healthy", f"the gradient is down to {left:.2g} of its peak")
    return None


def _too_small(players: list[Player]) -> Finding | None:
    name, signs, history, *_ = slowest = min(players, key=lambda p: p.signs.straightness)
    travels = [player.history.travel for player in players]
    # A model that has learned drifts on along a line too, but its gradient is all noise.
    is_led = (
        signs.straightness > Straightness.STRAIGHT
        and max(p.signs.persistence for p in players) > Persistence.ABOVE_NOISE
    )
    is_stuck = signs.straightness > Straightness.BIASED and max(travels) < Travel.STUCK
    if not is_led and not is_stuck:
        return None
    turned = history.cycles * math.acos(signs.straightness)
    if len(players) > 1 and min(travels) > Travel.FAST and turned > math.pi:
        return None  # A wide circle is straight too, from close by.
    evidence = f"the weights of {name} creep along a line (straightness {signs.straightness:.2f})"
    form = "{}, unless a schedule has shortened the step on purpose."
    return _advised("step too small", evidence, slowest, Remedy.LENGTHEN, form)


def _lopsided(players: list[Player]) -> Finding | None:
    """Find one player that moves along a line while another does not, which is no circle."""
    name, signs, history, *_ = lagging = max(players, key=lambda p: p.signs.straightness)
    is_alone = any(player.signs.straightness < Straightness.STRAIGHT for player in players)
    if not (
        is_alone and signs.persistence > Persistence.HIGH and signs.straightness > Straightness.LINE
    ):
        return None
    evidence = f"{name} alone moves along a line (straightness {signs.straightness:.2f})"
    if history.travel < Travel.STUCK:
        return _advised("step too small", evidence, lagging, Remedy.LENGTHEN, alone=True)
    return Finding("unclear", evidence, "It is still learning, or lags.")


def _was_rough(players: list[Player]) -> Finding | None:
    name, _, history, *_ = max(players, key=lambda player: player.history.wildest_stride)
    if history.wildest_stride < Stride.ROUGH or history.swelling < 1:
        return None
    evidence = f"it is calm now, but steps have moved {name} by {history.wildest_stride:.0%}"
    return Finding("unclear", evidence, "They may have done harm.")


def _circling(players: list[Player]) -> Finding | None:
    # A discriminator's gradient also persists where it follows a generator that learns.
    name, signs, *_ = leader = max(sides(players)[0] or players, key=lambda p: p.signs.persistence)
    if len(players) == 1 or _fall_together(players):
        return None
    if signs.persistence > Persistence.HIGH or _all_persist(players):
        evidence = (
            f"the gradient of {name} still points the same way {LAG} steps later (persistence "
            f"{signs.persistence:.2f}), yet its path keeps turning"
        )
    elif all(p.signs.overshoot < Overshoot.TURNING for p in players):
        evidence = "the gradients turn quickly and smoothly, and do not shrink"
    else:
        return None
    return _advised("circling", evidence, leader, Remedy.SWITCH)


def _healthy(players: list[Player]) -> Finding:
    if len(players) == 1 and players[0].signs.persistence > Persistence.HIGH:
        advice = "In a game this can be circling: pass both players' optimizers to one Monitor."
        return Finding("healthy", "it follows its gradient along a bending path", advice)
    evidence = "no sign of a step that is too large or too small"
    if len(players) > 1:
        winner = " of a winner," if any(sides(players)) else ""
        evidence = f"no sign of circling,{winner} or of a step that is too large or too small"
    return Finding("healthy", evidence)


def _fall_together(players: list[Player]) -> bool:
    """Tell whether ‖G‖ falls. In a circle, the players' own gradients rise and fall in turn."""
    return all(
        p.history.shrinkage < (HALVED if p.advice.normalises else SHRINKING) for p in players
    )


def _all_persist(players: list[Player]) -> bool:
    return all(player.signs.persistence > Persistence.SHARED for player in players)


def sides(players: list[Player]) -> tuple[list[Player], list[Player]]:
    """Return the generators and the discriminators. Both are empty if nothing tells them apart."""
    sides = list(zip(players, are_discriminators([p.name for p in players]) or (), strict=False))
    return [p for p, judges in sides if not judges], [p for p, judges in sides if judges]
