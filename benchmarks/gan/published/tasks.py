"""The steps, the published settings and the grid of each task. Its module has the sources."""

import math
from functools import partial

from ..tasks import Setting, Task
from . import esrgan, fine_tunings, pictures, sngan, spade, speech, stylegan2, vocos, vqgan

_published = partial(Task, kind="published", samples=pictures.SAMPLES, beta2s=(0.9, 0.99))
_paired = partial(_published, samples=pictures.PAIRS)
_tuning = partial(Task, kind="tuning", beta1s=(0.9,), beta2s=(), pretrained=True)

PUBLISHED = {
    task.name: task
    for task in (
        _published(
            "sngan",
            partial(pictures.from_noise, sngan.SNGAN),
            800,
            stock=Setting(2e-4, 0.0, 0.9),
            schedule=lambda share: 1 - share,
            step_sizes=(2e-3, 6e-3, 2e-2),
        ),
        _published(
            "stylegan2",
            partial(pictures.from_noise, stylegan2.StyleGAN2),
            1100,
            stock=Setting(2e-4, 0.5, 0.9),
            critic_pace=1.5,
            step_sizes=(4e-4, 1e-3, 2.5e-3),
            ablated=True,
        ),
        _paired(
            "vqgan",
            partial(pictures.from_images, vqgan.VQGAN),
            1200,
            stock=Setting(3.6e-5, 0.5, 0.9),
            step_sizes=(3.3e-4, 1e-3, 3e-3),
        ),
        _paired(
            "esrgan",
            partial(pictures.from_images, esrgan.RealESRGAN),
            500,
            stock=Setting(1e-4, 0.9, 0.99),
            step_sizes=(1e-4, 3e-4, 1e-3),
            beta1s=(0.5, 0.9),
            held_out=True,
            pretrained=True,
        ),
        _published(
            "vocos",
            partial(speech.from_speech, vocos.Vocos),
            1200,
            stock=Setting(5e-4, 0.8, 0.9),
            schedule=lambda share: (1 + math.cos(math.pi * share)) / 2,
            step_sizes=(1.5e-3, 5e-3, 1.5e-2),
            beta1s=(0.5, 0.8),
            options={"weight_decay": 0.01, "decoupled_weight_decay": True},
            samples=speech.SAMPLES,
            held_out=True,
        ),
        _paired(
            "spade",
            partial(pictures.from_images, spade.SPADE),
            1400,
            stock=Setting(2e-4, 0.9),
            critic_pace=2.0,
            step_sizes=(6e-4, 2e-3, 6e-3),
            beta2s=(0.9, 0.999),
            held_out=True,
        ),
        _tuning(
            "dinov2",
            fine_tunings.dinov2,
            120,
            stock=Setting(2e-5, 0.9),
            step_sizes=(7e-6, 2e-5, 6e-5),
            samples=400,
        ),
        _tuning(
            "whisper",
            fine_tunings.whisper,
            200,
            stock=Setting(1e-5, 0.9),
            step_sizes=(3e-5, 1e-4, 3e-4),
            samples=100,
            held_out=True,
        ),
        _tuning(
            "minilm-lora",
            fine_tunings.minilm_lora,
            300,
            stock=Setting(1e-4, 0.9),
            step_sizes=(1e-3, 3e-3, 1e-2),
            samples=500,
        ),
    )
}
