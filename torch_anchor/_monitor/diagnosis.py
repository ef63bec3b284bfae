"""From the players' signs to a verdict, and to what to change."""

import math
from itertools import product
from typing import NamedTuple

from .roles import are_discriminators
from .sample_verdicts import collapse, samples_in_words
from .samples import Quality
from .signs import CYCLE, LAG, History, Signs
from .snapshots import Learned
from .thresholds import (
    DWARFED,
    FEWEST_CYCLES,
    MOSTLY_DEAD,
    SHRINKING,
    SPIKY,
    SWOLLEN,
    GradientLeft,
    Overshoot,
    Persistence,
    Straightness,
    Stride,
    Travel,
)

_NO_CHANGE = "Change nothing, and judge the run by its results."


class Player(NamedTuple):
    name: str
    signs: Signs
    history: History
    learned: Learned | None
    scales_steps: bool  # as Adam does, whose steps stay long when a gradient fades
    is_paused: bool = False


class Finding(NamedTuple):
    verdict: str
    evidence: str
    advice: str


def diagnose(players: list[Player], quality: Quality | None) -> Finding:
    """The first finding that holds. A cause comes before the faults that it leads to."""
    rules = _diverged, _too_short, _idle, _too_large, _harmed, _won, _vanished, _converging
    findings = (rule(players) for rule in (*rules, _too_small, _lopsided, _circling, _shaken))
    finding = next(filter(None, findings), None) or _healthy(players)
    # A generator that is broken, or has yet to learn, has no variety either.
    has_learned = finding.verdict not in ("step too large", "step too small", "too short")
    if quality and has_learned and (evidence := collapse(quality)):
        advice = "Go back to where coverage was higher, and lower betas[0] or add an R1 penalty."
        return Finding("mode collapse", evidence, advice)
    return finding


def in_words(players: list[Player], quality: Quality | None) -> str:
    verdict, evidence, advice = diagnose(players, quality)
    samples = [samples_in_words(quality)] if quality else []
    learned = [
        f"Learned by {p.name}: push {p.learned.push:.2f}, growth {p.learned.growth:.2f}."
        for p in players
        if p.learned
    ]
    return "\n".join([f"{verdict.capitalize()}: {evidence}.", advice, *samples, *learned])


def _diverged(players: list[Player]) -> Finding | None:
    for player in players:
        if not player.history.is_finite:
            advice = (
                "Go back to a checkpoint, and divide lr by 3 to 10. If the curves were calm until "
                "then, look for a NaN in the data or the loss instead."
            )
            return Finding("step too large", f"the weights of {player.name} are not finite", advice)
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
    for name, signs, history, learned, *_ in (
        p for p in players if p.signs.gradient_left > GradientLeft.GONE
    ):
        if learned and learned.can_shorten:  # It seeks the longest step that works, whatever lr is.
            continue
        swings = signs.overshoot > Overshoot.OSCILLATING and history.shrinkage > SHRINKING
        if swings and smoothest > Overshoot.FOLLOWING:
            evidence = f"each gradient of {name} undoes the last (overshoot {signs.overshoot:.2f})"
        elif (
            signs.stride > Stride.LONG
            and smoothest > Overshoot.SMOOTH
            and not _all_persist(players)
        ):
            evidence = f"a step moves {name} by {signs.stride:.0%} of its weights' first size"
        else:
            continue
        return Finding("step too large", evidence, "Divide lr by 3 to 10.")
    return None


def _harmed(players: list[Player]) -> Finding | None:
    """Steps that were too large leave swollen weights, and units that are saturated or dead."""
    stride = max(player.history.wildest_stride for player in players)
    # One player's gradient does the same when it has fitted its data, and that is no fault.
    is_ill = len(players) > 1 and any(
        p.signs.spikes > SPIKY or p.signs.gradient_left < GradientLeft.VANISHED for p in players
    )
    for name, _, history, *_ in _sides(players)[0] if stride > Stride.LONG else ():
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
        return Finding("step too large", evidence, "Start again, with lr divided by 3 to 10.")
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


def _vanished(players: list[Player]) -> Finding | None:
    """A solved game loses its gradients, and so does one whose discriminator is saturated."""
    faded = [player for player in players if player.signs.gradient_left < GradientLeft.VANISHED]
    noisy = [player for player in faded if player.signs.overshoot > Overshoot.EXACT]
    is_solved = len(faded) == len(players) and not any(
        player.scales_steps or player.signs.straightness > Straightness.STRAIGHT for player in noisy
    )
    # A generator's gradient may well fade beside a live one, as when it has learned to reconstruct.
    _, discriminators = _sides(players)
    suspects = [p for p in faded if p in discriminators or not discriminators]
    if len(players) == 1 or is_solved or not suspects:
        return None
    name, signs, *_ = suspects[0]
    return Finding(
        "unclear",
        f"the gradient of {name} is down to {signs.gradient_left:.1g} of its peak, which a win, a "
        "saturated output and a solved game all do",
        "Look at the discriminator's outputs on real and generated data. If they differ, it has "
        "won. If both are at one end, it is stuck: use a loss on logits, or a lower lr.",
    )


def _won(players: list[Player]) -> Finding | None:
    generators, discriminators = _sides(players)
    advice = "Lower the discriminator's lr or raise the generator's, or add an R1 penalty."
    for generator, (name, signs, history, *_) in product(generators, discriminators):
        left = generator.signs.gradient_left
        if signs.gradient_left < GradientLeft.VANISHED and left > GradientLeft.ALIVE:
            evidence = f"the gradient of {name} is down to {signs.gradient_left:.1g} of its peak"
        elif left > GradientLeft.ALIVE and history.norm < DWARFED * generator.history.norm:
            evidence = f"the gradient of {name} is under {DWARFED} of that of {generator.name}"
        elif left < GradientLeft.GONE and signs.gradient_left > GradientLeft.ALIVE:
            evidence = f"{generator.name} gets no more gradient from it"
        else:
            continue
        return Finding("discriminator won", evidence, advice)
    return None


def _converging(players: list[Player]) -> Finding | None:
    left = max(player.signs.gradient_left for player in players)
    falls = all(player.history.shrinkage < SHRINKING for player in players)
    if left < GradientLeft.VANISHED or (
        falls and (len(players) == 1 or left < GradientLeft.FADING)
    ):
        return Finding("healthy", f"the gradient is down to {left:.2g} of its peak", _NO_CHANGE)
    return None


def _too_small(players: list[Player]) -> Finding | None:
    name, signs, history, *_ = min(players, key=lambda player: player.signs.straightness)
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
    return Finding(
        "step too small",
        f"the weights of {name} creep along a line (straightness {signs.straightness:.2f})",
        "Multiply lr by 3 to 10, unless a schedule has lowered it on purpose.",
    )


def _lopsided(players: list[Player]) -> Finding | None:
    """One player follows its gradient along a line, and another does not. That is no circle."""
    name, signs, history, *_ = max(players, key=lambda player: player.signs.straightness)
    is_alone = any(player.signs.straightness < Straightness.STRAIGHT for player in players)
    if not (
        is_alone and signs.persistence > Persistence.HIGH and signs.straightness > Straightness.LINE
    ):
        return None
    evidence = f"{name} alone moves along a line (straightness {signs.straightness:.2f})"
    if history.travel < Travel.STUCK:
        return Finding("step too small", evidence, "Multiply its lr by 3 to 10.")
    return Finding("unclear", evidence, "It is still learning, or lags. Try a larger lr for it.")


def _shaken(players: list[Player]) -> Finding | None:
    name, _, history, *_ = max(players, key=lambda player: player.history.wildest_stride)
    if history.wildest_stride < Stride.ROUGH or history.swelling < 1:
        return None
    evidence = f"it is calm now, but steps have moved {name} by {history.wildest_stride:.0%}"
    return Finding("unclear", evidence, "They may have done harm. Compare with a smaller lr.")


def _circling(players: list[Player]) -> Finding | None:
    name, signs, *_ = max(players, key=lambda player: player.signs.persistence)
    if len(players) == 1:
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
    advice = "In a GAN, use MinimaxAdam in Adam's place, or lower betas[0] and raise lr."
    if all(player.learned for player in players):
        advice = "Give the push time to grow. If this lasts, add an R1 penalty."
    return Finding("circling", evidence, advice)


def _healthy(players: list[Player]) -> Finding:
    if len(players) == 1 and players[0].signs.persistence > Persistence.HIGH:
        advice = "In a game this can be circling: pass both players' optimizers to one Monitor."
        return Finding("healthy", "it follows its gradient along a bending path", advice)
    evidence = "no sign of a step that is too large or too small"
    if len(players) > 1:
        evidence = "no sign of circling, of a winner, or of a step that is too large or too small"
    return Finding("healthy", evidence, _NO_CHANGE)


def _all_persist(players: list[Player]) -> bool:
    return all(player.signs.persistence > Persistence.SHARED for player in players)


def _sides(players: list[Player]) -> tuple[list[Player], list[Player]]:
    """The generators and the discriminators. Both are empty if nothing tells them apart."""
    sides = list(zip(players, are_discriminators([p.name for p in players]) or (), strict=False))
    return [p for p, judges in sides if not judges], [p for p, judges in sides if judges]
