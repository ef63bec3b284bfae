"""A whole GAN in one file, to copy: scikit-learn's handwritten digits, in about a minute.

python examples/minimal_gan.py
tensorboard --logdir runs
"""

import time
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import interpolate, softplus
from torchvision.utils import save_image

from torch_anchor import MinimaxSOAP, Monitor

STEPS, BATCH, NOISE, WIDTH = 4000, 64, 32, 128


def network(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, WIDTH),
        nn.LeakyReLU(0.2),
        nn.Linear(WIDTH, WIDTH),
        nn.LeakyReLU(0.2),
        nn.Linear(WIDTH, outputs),
    )


def main() -> None:
    torch.manual_seed(0)
    folder = Path("runs", time.strftime("minimal-%Y%m%d-%H%M%S"))
    images = torch.tensor(load_digits().data, dtype=torch.float32) / 8 - 1  # 64 pixels in [-1, 1]
    generator, discriminator = network(NOISE, 64).append(nn.Tanh()), network(64, 1)

    # The change: these two lines said torch.optim.Adam, with an lr to tune.
    opt_g = MinimaxSOAP(generator.parameters(), player="generator")
    opt_d = MinimaxSOAP(discriminator.parameters(), player="discriminator")

    def real_and_fake(count: int) -> tuple[Tensor, Tensor]:
        return images[torch.randperm(len(images))[:count]], generator(torch.randn(count, NOISE))

    # Monitor is optional. It draws curves, and ends with a verdict on the run.
    with Monitor((opt_g, opt_d), folder, 200, samples=lambda: real_and_fake(500)) as monitor:
        for step in range(1, STEPS + 1):
            real, fake = real_and_fake(BATCH)
            loss_d = (
                softplus(-discriminator(real)) + softplus(discriminator(fake.detach()))
            ).mean()
            opt_d.zero_grad()
            loss_d.backward()
            opt_d.step()
            monitor.add_discriminator_loss(loss_d)

            loss_g = softplus(-discriminator(fake)).mean()
            opt_g.zero_grad()
            loss_g.backward()
            opt_g.step()

            if step % 1000 == 0:
                print(f"Step {step}: generator {loss_g:.2f}, discriminator {loss_d:.2f}")

    opt_g.eval()  # The averaged weights. To train on afterwards, call opt_g.train().
    torch.save(generator.state_dict(), folder / "generator.pt")
    with torch.no_grad():
        samples = generator(torch.randn(64, NOISE)).view(-1, 1, 8, 8)
    save_image(interpolate((samples + 1) / 2, scale_factor=6), folder / "samples.png")
    print(f"Samples and weights: {folder}")


if __name__ == "__main__":
    main()
