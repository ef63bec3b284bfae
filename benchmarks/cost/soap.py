"""The time and memory of MinimaxSOAP's step, as ratios in one run.

Run: python -m benchmarks.cost.soap [--quick]
"""

import argparse
import importlib
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from statistics import median
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_anchor import MinimaxSOAP

from .models import MODELS, Maker, Shapes, parameters, set_age
from .step import memory

AGE = 1000  # The bases are refreshed ever more rarely, so the cost depends on the step.
PERIOD = 27  # steps from one refresh to the next at that age
PEERS_PERIOD = 10
SMALL_MLP: Shapes = [(64, 2), (64,), (64, 64), (64,), (1, 64), (1,)]


def dcgan(width: int) -> tuple[nn.Module, nn.Module]:
    """The generator and the discriminator of Radford et al., for 64×64 colour images."""
    widths = [8 * width, 4 * width, 2 * width, width]
    generator = nn.Sequential(nn.ConvTranspose2d(100, widths[0], 4, bias=False))
    for a, b in pairwise([*widths, 3]):
        generator.extend(
            [nn.BatchNorm2d(a), nn.ReLU(), nn.ConvTranspose2d(a, b, 4, 2, 1, bias=False)]
        )
    critic = nn.Sequential(nn.Conv2d(3, width, 4, 2, 1, bias=False), nn.LeakyReLU(0.2))
    for a, b in pairwise(reversed(widths)):
        critic.extend([nn.Conv2d(a, b, 4, 2, 1, bias=False), nn.BatchNorm2d(b), nn.LeakyReLU(0.2)])
    return generator.append(nn.Tanh()), critic.append(nn.Conv2d(widths[0], 1, 4, bias=False))


def passes(generator: nn.Module, critic: nn.Module, batch: int) -> None:
    """The forward and backward passes of one iteration."""
    fake = generator(
        torch.randn(
            batch,
            100,
            1,
            1,
        )
    )
    real = torch.randn_like(fake)
    (softplus(-critic(real)) + softplus(critic(fake.detach()))).mean().backward()
    softplus(-critic(fake)).mean().backward(inputs=list(generator.parameters()))


def aged(params: list[Tensor], player: str = "discriminator", **options: Any) -> MinimaxSOAP:
    optimizer = MinimaxSOAP(params, player=player, **options)
    optimizer.step()
    set_age(optimizer, AGE)
    return optimizer


def seconds(run: Callable[[], object], repeats: int) -> float:
    start = time.thread_time()  # The thread's own clock leaves out the time of other processes.
    for _ in range(repeats):
        run()
    return (time.thread_time() - start) / repeats


def over_the_passes(width: int, batch: int) -> float:
    generator, critic = dcgan(width)
    passes(generator, critic, batch)
    optimizers = aged([*generator.parameters()], "generator"), aged([*critic.parameters()])
    steps = sum(seconds(optimizer.step, PERIOD) for optimizer in optimizers)
    return steps / seconds(partial(passes, generator, critic, batch), 3)


def over_a_peer(make: Maker, shapes: Shapes) -> float:
    peer, ours = make(parameters(shapes)), aged(parameters(shapes))
    peer.step()
    return seconds(ours.step, PERIOD) / seconds(peer.step, PEERS_PERIOD)


def heavyball(params: list[Tensor]) -> torch.optim.Optimizer:
    """With as few refreshes as the other peer, and past its compilation, which takes minutes."""
    optimizer = importlib.import_module("heavyball").SOAP(
        params, precondition_frequency=PEERS_PERIOD
    )
    grads = [param.grad.clone() for param in params if param.grad is not None]

    def restore(*_: object) -> None:  # Its step consumes the gradients.
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad.clone()

    optimizer.register_step_pre_hook(restore)
    for _ in range(2 * PEERS_PERIOD):
        optimizer.step()
    return optimizer


def time_per_weight(shapes: Shapes) -> float:
    return seconds(aged(parameters(shapes)).step, PERIOD) / sum(map(math.prod, shapes))


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny models, to check the code")
    parser.add_argument("--heavyball", action="store_true", help="add its SOAP, if installed")
    args = parser.parse_args(argv)
    quick = args.quick
    resnet = MODELS["ResNet-18"]()[: 4 if quick else None]
    embedding: Shapes = [(500, 64) if quick else (50_000, 1024)]
    figures = {
        "Both steps, over the passes of the DCGAN": over_the_passes(*(4, 2) if quick else (64, 64)),
        "A step on ResNet-18, over pytorch-optimizer's SOAP": over_a_peer(SOAP, resnet),
    }
    small = (over_a_peer(torch.optim.Adam, SMALL_MLP) for _ in range(1 if quick else 15))
    figures["A step on the small MLP, over torch's default Adam"] = median(small)
    if args.heavyball:
        figures["The same, over heavyball's compiled SOAP"] = over_a_peer(heavyball, resnet)
    usual = time_per_weight(resnet)
    for name, shapes in {"ten ResNet-18": 10 * resnet, "the embedding": embedding}.items():
        figures[f"Time per weight on {name}, over that on one"] = time_per_weight(shapes) / usual
    for name, shapes in {"ResNet-18": resnet, "the embedding": embedding}.items():
        state, temporaries = memory(aged, shapes, torch.float32)
        figures[f"A discriminator's state on {name}, in copies"] = state
        figures[f"Peak of the temporaries on {name}, in copies"] = temporaries
    bare, table = partial(aged, average=False), (2000 if quick else 200_000, 16)
    figures["Its state on ResNet-18 without the average"] = memory(bare, resnet, torch.float32)[0]
    figures["Its state and temporaries on the thin table"] = sum(
        memory(aged, [table], torch.float32)
    )
    print("| MinimaxSOAP | |\n|---|--:|")
    for name, figure in figures.items():
        print(f"| {name} | {figure:.3f} |")
    return figures


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
