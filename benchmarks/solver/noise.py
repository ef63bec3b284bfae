"""How near each method comes to the statistical limit under noise that does not shrink.

    python -m benchmarks.solver.noise

The game is 10 × 10 bilinear of condition 10, with Gaussian noise on each of the d entries of G.
The mean of N such gradients is off by σ²d/N in squared norm, which is the limit for ‖G‖².
Every seed is one row of a batch, with noise of its own.
"""

import torch
from torch import Tensor

from torch_anchor import EAG, FEG, AnchoredPopov
from torch_anchor.problems import AdditiveNoise, Bilinear, Problem

SIGMA, GRADIENTS, SEEDS = 0.1, 40_000, 64
STEPS = (0.025, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
GAME = Bilinear(10, 10)


def excess(points: Tensor) -> Tensor:
    """The median over seeds of ‖G‖², as a multiple of the limit."""
    limit = SIGMA**2 * points.shape[-1] / GRADIENTS
    return GAME.operator(points).square().sum(-1).nan_to_num(torch.inf).median(-1).values / limit


def anchored(method: type, anchor: str) -> float:
    game = Problem(GAME.point().repeat(SEEDS, 1), operator=AdditiveNoise(GAME, SIGMA).sample)
    optimizer = method(game.param_groups(), lipschitz=GAME.lipschitz, anchor=anchor)
    for _ in range(GRADIENTS):
        game.backward()
        optimizer.step()
    with optimizer.at_anchor() if anchor == "average" else optimizer.at_iterate():
        return excess(game.point().view(SEEDS, -1)).item()


@torch.inference_mode()
def averaged(optimistic: bool) -> tuple[float, float]:
    """The plain mean of the look-ahead points, at the best of STEPS. Returns that step too."""
    noise, step = AdditiveNoise(GAME, SIGMA), torch.tensor(STEPS).double()[:, None, None]
    z = GAME.point().repeat(len(STEPS), SEEDS, 1)
    mean, gradient = torch.zeros_like(z), torch.zeros_like(z)
    for k in range(GRADIENTS if optimistic else GRADIENTS // 2):
        ahead = z - step * (gradient if optimistic else noise.sample(z))
        gradient = noise.sample(ahead)
        z -= step * gradient
        mean.lerp_(ahead, 1 / (k + 1))
    best, index = excess(mean).min(0)
    return best.item(), STEPS[index]


def main() -> None:
    torch.set_num_threads(1)
    print("| Method | ‖G‖² over the limit |\n|---|--:|")
    for method in (AnchoredPopov, EAG, FEG):
        print(f'| `{method.__name__}(anchor="average")` | {anchored(method, "average"):.2f} |')
    for name, optimistic in {"extragradient": False, "optimistic descent": True}.items():
        value, step = averaged(optimistic)
        print(f"| {name}, averaged, best step ({step}) | {value:.2f} |")
    print(f'| `AnchoredPopov(anchor="fixed")` | {anchored(AnchoredPopov, "fixed"):,.0f} |')


if __name__ == "__main__":
    main()
