"""Distributionally robust logistic regression on scikit-learn's breast cancer data.

    python examples/robust_regression.py

The learner picks weights w. An adversary reweights the n training cases, and pays for straying
from equal weights:

    min_w  max_{p in the simplex}  Σ p_i loss_i(w) − penalty·n·|p − 1/n|²/2 + ridge·|w|²/2

The answer is checked against SciPy's L-BFGS, which can be used here because the adversary's best
reply has a closed form.
"""

import argparse

import torch
from torch import Tensor
from torch.nn import functional

from torch_anchor import solve
from torch_anchor.constraints import Simplex
from torch_anchor.problems import Problem

try:
    from scipy.optimize import minimize
    from sklearn.datasets import load_breast_cancer
except ImportError as error:
    raise SystemExit(f'{error}. Run: pip install ".[examples]"') from error


class RobustRegression(Problem):
    """The game above. Each row of ``cases`` is a case's features times its label, +1 or −1."""

    def __init__(self, cases: Tensor, penalty: float = 0.1, ridge: float = 0.01) -> None:
        count, features = cases.shape
        equal = cases.new_full((count,), 1 / count)
        super().__init__(cases.new_zeros(features), equal, constraints=[None, Simplex()])
        self.cases, self.stiffness, self.ridge = cases, penalty * count, ridge

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        straying = (y - 1 / len(y)).square().sum()
        return y @ self.losses(x) - self.stiffness * straying / 2 + self.ridge * (x @ x) / 2

    def losses(self, weights: Tensor) -> Tensor:
        return -functional.logsigmoid(weights @ self.cases.T)


def load_cases() -> Tensor:
    """Return the standardised features and a constant, times the labels."""
    features, labels = map(torch.as_tensor, load_breast_cancer(return_X_y=True))
    features = (features - features.mean(0)) / features.std(0)
    return functional.pad(features, (0, 1), value=1.0) * (2 * labels - 1)[:, None]


def reference_weights(game: RobustRegression) -> Tensor:
    """Minimise the loss against the adversary's best reply with L-BFGS."""

    def worst_case(values: object) -> tuple[float, object]:
        weights = torch.tensor(values, requires_grad=True)
        reply = Simplex()(game.losses(weights).detach() / game.stiffness)
        loss = game.objective(weights, reply)
        return loss.item(), torch.autograd.grad(loss, weights)[0].numpy()

    start = [0.0] * game.cases.shape[1]
    return torch.tensor(minimize(worst_case, start, jac=True, method="L-BFGS-B", tol=1e-14).x)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--penalty", type=float, default=0.1, help="less frees the adversary")
    penalty = parser.parse_args(arguments).penalty
    if not penalty > 0:
        parser.error(f"--penalty must be above 0, got {penalty}")

    cases = load_cases()
    game = RobustRegression(cases, penalty)
    result = solve(game, tolerance=1e-6, progress=True)
    print(result.message)
    weights, emphasis = game.split(result.solution)

    ordinary = reference_weights(RobustRegression(cases, penalty=1e6))
    print(f"The worst case gets {emphasis.max() * len(cases):.0f} times the usual weight.")
    print("training loss    mean   worst 5%")
    for name, candidate in {"ordinary": ordinary, "robust": weights}.items():
        losses = game.losses(candidate)
        print(f"{name:13}{losses.mean():8.3f}{losses.topk(len(cases) // 20).values.mean():11.3f}")

    difference = (weights - reference_weights(game)).abs().max()
    print(f"Largest difference from L-BFGS's weights: {difference:.1e}")
    if not (result.converged and difference < 1e-3):
        raise SystemExit("The two solvers disagree.")


if __name__ == "__main__":
    main()
