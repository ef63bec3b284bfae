"""Which players are generators and which discriminators, by their names."""

import re

GENERATOR, DISCRIMINATOR = "generator", "discriminator"
UNNAMED = "optimizer"
"""With a number, the name of a player whose side nobody has told."""

_BEFORE = r"(\b|_|net|opt|optim|optimi[sz]er)"  # a lone letter, as in netD and optimizerG
_PATTERNS = {
    DISCRIMINATOR: rf"disc(?!rete|ount)|critic|advers|{_BEFORE}d(is)?(\b|_|\d)",
    GENERATOR: rf"gen(erator|\b|_)|predictor|coder|{_BEFORE}g(\b|_|\d)",
}


def role(name: str) -> str | None:
    """Return the side that a name suggests, if any."""
    return next((side for side, words in _PATTERNS.items() if re.search(words, name, re.I)), None)


def are_discriminators(names: list[str]) -> list[bool] | None:
    """Decide by the names, or else by the order. Return None if the order means nothing."""
    named = [role(name) == DISCRIMINATOR for name in names]
    if any(named) and not all(named):
        return named
    if len(names) > 1 and re.search(rf"{UNNAMED}_\d+$", names[0]):
        return None
    return [index > 0 for index in range(len(names))]
