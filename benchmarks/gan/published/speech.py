"""Recorded speech at 8 kHz, and the spectral distance of its reconstructions."""

import functools
import wave
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import l1_loss

from ..arenas import Arena
from ..data import Sources
from ..recipes.base import Recipe
from ..scores import Score

RATE, LENGTH = 8000, 1024
SAMPLES = 400
WINDOWS = (64, 256, 512)
QUIET = 0.01  # The RMS below which a clip is a pause.
FLOOR = 1e-3  # The amplitude below which the score hears no difference.


def _read(file: Path) -> Tensor:
    with wave.open(str(file)) as sound:
        if (sound.getnchannels(), sound.getsampwidth(), sound.getframerate()) != (1, 2, RATE):
            raise ValueError(f"{file} must have one channel of 16 bits at {RATE} Hz.")
        content = bytearray(sound.readframes(sound.getnframes()))
    return torch.frombuffer(content, dtype=torch.int16) / 2**15


def _clips(files: list[Path], length: int) -> Tensor:
    clips = torch.cat([_read(file) for file in files]).unfold(0, length, length)
    clips = clips[clips.square().mean(dim=1) > QUIET**2]
    return clips[torch.randperm(len(clips), generator=torch.Generator().manual_seed(0))]


@functools.cache
def recordings(folder: Path, length: int = LENGTH) -> tuple[Tensor, Tensor]:
    """Clips to train on, and clips of every sixth file to score with."""
    files = sorted(folder.glob("*.wav"))
    if len(files) < 2:
        raise FileNotFoundError(
            f"{folder} has {len(files)} WAV files. Install asterisk-core-sounds-en-wav, or pass "
            "--speech a folder with its files."
        )
    return _clips([file for n, file in enumerate(files) if n % 6], length), _clips(
        files[::6], length
    )


def _log_spectrum(clips: Tensor, size: int) -> Tensor:
    window = torch.hann_window(size)
    spectrum = torch.stft(clips, size, window=window / window.norm(), return_complex=True)
    return (spectrum.abs() + FLOOR).log()


def score(unseen: Tensor, samples: Tensor) -> Score:
    """L1 between log spectrograms at three resolutions. The vocoder trains on another."""
    real = unseen[: len(samples)]
    gaps = [l1_loss(_log_spectrum(samples, size), _log_spectrum(real, size)) for size in WINDOWS]
    return {"distance": torch.stack(gaps).mean().item()}


def from_speech(recipe: type[Recipe], sources: Sources, _: int) -> Arena:
    real, unseen = recordings(sources.speech)
    return Arena(partial(recipe, real=real, unseen=unseen), partial(score, unseen))
