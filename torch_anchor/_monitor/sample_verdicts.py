"""From precision, coverage and variety to words. benchmarks/monitor/collapse.py tries them."""

from .samples import Quality

ALIKE = 0.25  # variety
LIFELIKE = 0.6  # precision, below which a low coverage may be no more than poor samples
NARROW, BROAD = 0.45, 0.25  # precision less coverage


def collapse(quality: Quality) -> str | None:
    """Return the evidence for a mode collapse, if there is any."""
    if quality.variety < ALIKE:
        return "the samples are near copies of each other"
    if quality.precision > LIFELIKE and quality.precision - quality.coverage > NARROW:
        return "the samples look real, but reach little of the data"
    return None


def is_broad(quality: Quality) -> bool:
    """Tell whether the samples rule a collapse out."""
    is_lifelike = quality.precision > LIFELIKE and not collapse(quality)
    return is_lifelike and quality.precision - quality.coverage < BROAD


def samples_in_words(quality: Quality) -> str:
    """Return a line of the summary."""
    figures = ", ".join(f"{name} {value:.2f}" for name, value in quality._asdict().items())
    if collapse(quality):
        return f"Samples: {figures}."
    reading = "show no collapse" if is_broad(quality) else "do not decide whether modes are missing"
    return f"Samples: {figures}. They {reading}."
