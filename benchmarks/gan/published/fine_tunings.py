"""Pretrained models from the package transformers, each tuned against a fresh discriminator.

dinov2: all of facebook/dinov2-small and a new head, in a domain-adversarial classifier.
whisper: the encoder of openai/whisper-tiny makes of noisy speech the features of clean speech.
minilm-lora: LoRA on all-MiniLM-L6-v2 makes of misspelt words the embedding of the right ones.

A run's samples are two rows of errors: on what it is to learn, and on what it knew before.
"""

import copy
import functools
import random
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, interpolate, mse_loss, normalize, relu
from torch.optim import Optimizer

from .. import data
from ..arenas import Arena, small_fashion
from ..data import Sources
from ..games import descend
from ..recipes.base import Recipe, leaky
from ..recipes.classifiers import CLASSES, DomainAdversarial
from ..scores import Score
from . import pictures, speech

FEATURES = 384  # of all three models


def score(errors: Tensor) -> Score:
    learned, forgotten = errors.mean(1).tolist()
    return {"distance": learned, "forgotten": forgotten}


def _critic() -> nn.Module:
    return nn.Sequential(nn.Linear(FEATURES, 64), leaky(), nn.Linear(64, 1))


class Tuning(Recipe):
    """Only the weights that have a gradient go to the optimizer."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self.generator = [[weight for weight in self.generator[0] if weight.requires_grad]]

    @torch.no_grad()
    def sample(self, weights: list[Tensor], count: int) -> Tensor:
        (live,) = self.generator
        kept = [weight.clone() for weight in live]
        torch._foreach_copy_(live, weights)
        errors = torch.stack(self.errors(count))
        torch._foreach_copy_(live, kept)
        return errors

    def errors(self, count: int) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


class ClassToken(nn.Module):
    """DINOv2 at 42×42, which is nine patches."""

    def __init__(self) -> None:
        super().__init__()
        self.body = copy.deepcopy(pictures.dinov2())
        self.body.get_parameter("embeddings.mask_token").requires_grad_(False)  # It is unused.

    def forward(self, images: Tensor) -> Tensor:
        return self.body(pictures.standardised(images, 42)).pooler_output


class Dinov2Domains(Tuning, DomainAdversarial):
    """It has forgotten as much as the nearest neighbour in its features errs on digits."""

    batch, ramp = 8, 400
    unseen_labels: Tensor

    def networks(self) -> tuple[nn.Module, nn.Module]:
        self.features = ClassToken()
        return nn.Sequential(self.features, nn.Linear(FEATURES, CLASSES)), _critic()

    def errors(self, count: int) -> tuple[Tensor, Tensor]:
        guesses = self.draw(self.sample_inputs(count)).argmax(1)
        digits, labels = (each[:count] for each in data.digits())
        features = normalize(self.features(digits.view(-1, 1, 8, 8)))
        nearest = (features @ features.T).fill_diagonal_(-1).argmax(1)
        return (guesses != self.unseen_labels[:count]).float(), (labels[nearest] != labels).float()

    def shifted(self, images: Tensor) -> Tensor:
        return images.lerp(super().shifted(images), 0.5)


class Restorer(Tuning):
    """A squared error and a hinge loss pull the features of a spoilt input to the clean one's.

    Both errors are over the variance of the pretrained model's features, and the second is how
    far the features of clean inputs have moved.
    """

    adversarial_weight = 0.02

    def __init__(self, seeds: Sequence[int], real: Tensor, unseen: Tensor) -> None:
        super().__init__(seeds, real, unseen)
        self.teacher = copy.deepcopy(self.draw).requires_grad_(False)
        self.spread = self.teacher(real[:64]).flatten(0, -2).var(0).mean().sqrt()

    def spoilt(self, clean: Tensor, stream: torch.Generator | None = None) -> Tensor:
        raise NotImplementedError

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        clean = self.real_batch()
        real, fake = self.teacher(clean) / self.spread, self.draw(self.spoilt(clean)) / self.spread
        hinge = relu(1 - self.judge(real)) + relu(1 + self.judge(fake.detach()))
        descend(discriminator, hinge.mean())
        descend(generator, mse_loss(fake, real) - self.adversarial_weight * self.judge(fake).mean())

    def errors(self, count: int) -> tuple[Tensor, Tensor]:
        clean = self.unseen[:count]
        spoilt, real = self.spoilt(clean, torch.Generator().manual_seed(0)), self.teacher(clean)
        learned, forgotten = ((self.draw(each) - real) / self.spread for each in (spoilt, clean))
        return learned.square().flatten(1).mean(1), forgotten.square().flatten(1).mean(1)


class Listener(nn.Module):
    """Whisper's encoder on a short clip, without the padding to 30 seconds."""

    def __init__(self) -> None:
        from transformers import WhisperFeatureExtractor, WhisperModel

        super().__init__()
        self.body = WhisperModel.from_pretrained("openai/whisper-tiny").encoder.eval()
        self.body.embed_positions.requires_grad_(False)
        self.filters = torch.tensor(WhisperFeatureExtractor().mel_filters.T, dtype=torch.float32)

    def forward(self, clips: Tensor) -> Tensor:
        clips = interpolate(clips[:, None], scale_factor=16_000 / speech.RATE, mode="linear")[:, 0]
        power = torch.stft(clips, 400, 160, window=torch.hann_window(400), return_complex=True)
        mels = (self.filters @ power.abs().square()).clamp(min=1e-6).log10() / 4 + 1
        x = gelu(self.body.conv2(gelu(self.body.conv1(mels)))).mT
        x = x + self.body.embed_positions.weight[: x.shape[1]]
        for layer in self.body.layers:
            x = layer(x, None)
        return self.body.layer_norm(x)


class WhisperInNoise(Restorer):
    batch, length, noise = 4, 3072, 0.05

    def networks(self) -> tuple[nn.Module, nn.Module]:
        return Listener(), _critic()

    def spoilt(self, clean: Tensor, stream: torch.Generator | None = None) -> Tensor:
        return clean + self.noise * torch.randn(clean.shape, generator=stream)


class LoRA(nn.Module):
    """A frozen layer, and beside it a product of rank 8 that begins at zero."""

    def __init__(self, frozen: nn.Linear) -> None:
        super().__init__()
        self.frozen = frozen
        self.down = nn.Linear(frozen.in_features, 8, bias=False)
        self.up = nn.Linear(8, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.frozen(x) + self.up(self.down(x))


MINILM = "sentence-transformers/all-MiniLM-L6-v2"


@functools.cache
def _tokenizer() -> Any:
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(MINILM)


class Reader(nn.Module):
    """The mean over MiniLM's tokens, with LoRA on its queries and values."""

    def __init__(self) -> None:
        from transformers import AutoModel

        super().__init__()
        self.body = AutoModel.from_pretrained(MINILM).eval().requires_grad_(False)
        for layer in self.body.encoder.layer:
            attention = layer.attention.self
            attention.query, attention.value = LoRA(attention.query), LoRA(attention.value)

    def forward(self, tokens: Tensor) -> Tensor:
        is_token = (tokens != _tokenizer().pad_token_id).unsqueeze(2)
        states = self.body(tokens, is_token[..., 0]).last_hidden_state
        return (states * is_token).sum(1) / is_token.sum(1)


class MisspeltWords(Restorer):
    """Each word is typed with one of its letters twice."""

    def networks(self) -> tuple[nn.Module, nn.Module]:
        return Reader(), _critic()

    def spoilt(self, clean: Tensor, stream: torch.Generator | None = None) -> Tensor:
        words = _tokenizer().batch_decode(clean, skip_special_tokens=True)
        shares = torch.rand(len(words), generator=stream).tolist()
        places = [int(share * len(word)) for share, word in zip(shares, words, strict=True)]
        typed = [word[: at + 1] + word[at:] for at, word in zip(places, words, strict=True)]
        return _tokenizer()(typed, padding=True, return_tensors="pt").input_ids


def dinov2(sources: Sources, _: int) -> Arena:
    real, labels, unseen, unseen_labels = small_fashion(sources)

    def game(seeds: Sequence[int]) -> Dinov2Domains:
        tuning = Dinov2Domains(seeds, real, unseen, labels)
        tuning.unseen_labels = unseen_labels
        return tuning

    return Arena(game, score)


def whisper(sources: Sources, _: int) -> Arena:
    real, unseen = speech.recordings(sources.speech, WhisperInNoise.length)
    return Arena(partial(WhisperInNoise, real=real, unseen=unseen), score)


def minilm_lora(*_: object) -> Arena:
    """The words are the 3,000 commonest of five letters or more in the model's vocabulary."""
    vocabulary = _tokenizer().get_vocab()
    words = sorted((w for w in vocabulary if w.isalpha() and len(w) > 4), key=vocabulary.get)[:3000]
    random.Random(0).shuffle(words)
    tokens = _tokenizer()(words, padding=True, return_tensors="pt").input_ids
    return Arena(partial(MisspeltWords, real=tokens[500:], unseen=tokens[:500]), score)
