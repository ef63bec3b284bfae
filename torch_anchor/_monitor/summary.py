"""Puts a verdict into words, with what it rests on and what has not been examined."""

from .diagnosis import Evidence, diagnose, sides
from .sample_verdicts import is_broad, samples_in_words


def in_words(evidence: Evidence) -> str:
    _, quality, loss, _ = evidence
    verdict, reason, advice, *_ = diagnose(evidence)
    is_blind = verdict == "healthy" and not (quality or loss)
    lines = [
        f"{'No fault found in the gradients' if is_blind else verdict.capitalize()}: {reason}."
    ]
    if verdict == "healthy" and not advice:
        is_sure = quality and is_broad(quality)
        advice = "Change nothing." if is_sure else "That says nothing of the samples' quality."
    lines += [advice] if advice else []
    if verdict == "healthy" and (unseen := _not_examined(evidence)):
        lines += [f"Not examined: {'; '.join(unseen)}."]
    lines += [samples_in_words(quality)] if quality else []
    return "\n".join(lines)


def _not_examined(evidence: Evidence) -> list[str]:
    players, quality, loss, has_bursts = evidence
    unseen = [] if quality else ["mode collapse, which needs samples"]
    if len(players) == 1:
        unseen.append("circling and a winner, which need both players")
    elif not any(sides(players)):
        unseen.append("a winner, since no name tells the discriminator")
    elif loss is None:
        unseen.append("the discriminator's logistic or hinge loss, which shows a slow win best")
    if has_bursts:
        unseen.append("circling, which cannot be seen while the players step in bursts")
    return unseen
