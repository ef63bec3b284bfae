"""Where each of the signs begins to mean something.

They have no theory. They come from short runs on small networks, and benchmarks/monitor tries them
on others.
"""

FEWEST_CYCLES = 4  # so that a run's later half can be set against its first


class Persistence:
    """The cosine between gradients `LAG` steps apart. Noise alone gives zero."""

    HIGH = 0.6  # one player is led along a curve or a line
    SHARED = 0.35  # enough for circling, if every player has it
    ABOVE_NOISE = 0.2  # a straight path is then no mere drift of momentum


class Overshoot:
    """Minus the cosine between one gradient and the next."""

    OSCILLATING = 0.5  # each step crosses the valley
    FOLLOWING = -0.5  # a player below this follows the other's swings, so they are the game's
    TURNING = -0.6  # a fast circle, if every player is below it
    SMOOTH = -0.8  # the gradient keeps up with the steps, however long they are
    EXACT = -0.999  # no minibatch noise


class Straightness:
    """The cosine between the moves of two cycles."""

    LINE = 0.95  # straight enough to judge one player by
    STRAIGHT = 0.8  # a random walk has zero
    BIASED = 0.5  # enough where the weights hardly move


class Stride:
    """A step, over the weights' first size."""

    LONG = 0.13  # eight steps could replace the weights
    ROUGH = 0.3  # leaves doubt even after a calm ending
    WILD = 1.0  # one step has replaced them


class GradientLeft:
    """The gradient, over its peak."""

    FADING = 0.3  # a game converges, if it still falls
    ALIVE = 0.1  # the player still learns
    VANISHED = 0.02  # a win, a saturation or a solution
    GONE = 1e-4  # rounding decides its direction


class Travel:
    """The move of a cycle, over the weights' size."""

    FAST = 0.03  # a straight path may be a wide circle
    STUCK = 0.005  # the run would take hundreds of cycles to get anywhere


class SlowWin:
    """Signs of a discriminator that wins before any gradient has vanished."""

    CYCLES = 40  # In a shorter run, the trends are those of getting started.
    LOSS_OF_GUESSING = 0.15  # It tells nearly every sample apart.
    LOSS_OF_PEAK = 0.75
    STEEPENING = 4  # of the generator's gradient, which is the discriminator's slope
    LEAD = 0.1  # the discriminator's gradient_left, over the generator's


SPIKY = 0.33  # spikes: a few gradients outweigh the rest, as where units saturate
SWOLLEN = 5  # swelling: weights that have grown so much have lost their initial scale
MOSTLY_DEAD = 0.9  # dead: hardly any weight can still learn
SHRINKING = 0.7  # shrinkage: a fall of the gradient that noise does not explain
HALVED = 0.5  # the same under a normalised step, whose circles vary more in size
DWARFED = 1e-3  # norm: the discriminator's over the generator's, where it has nothing left to learn
