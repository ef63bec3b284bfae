import io
import math

import pytest
import torch

from torch_anchor.problems import (
    AdditiveNoise,
    Bilinear,
    CoordinateSampling,
    Minibatches,
    Problem,
    RockPaperScissors,
)

SHIFTS = torch.randn(12, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
SHIFTS -= SHIFTS.mean(0)


def minibatches(game, batch_size=3, **options):
    def terms(z, indices):
        return game.operator(z) + SHIFTS[indices].mean(-2)

    return Minibatches(game, terms, len(SHIFTS), batch_size, **options)


ORACLES = {
    "coordinates": lambda game, **options: CoordinateSampling(game, 2, **options),
    "growing coordinates": lambda game, **options: CoordinateSampling(game, growth=0.5, **options),
    "minibatches": minibatches,
    "growing minibatches": lambda game, **options: minibatches(game, growth=0.5, **options),
    "constant noise": lambda game, **options: AdditiveNoise(game, 0.5, **options),
    "decaying noise": lambda game, **options: AdditiveNoise(game, 0.5, decay=4, **options),
    "nested": lambda game, **options: CoordinateSampling(AdditiveNoise(game, 0.5), **options),
}
each_oracle = pytest.mark.parametrize("wrap", ORACLES.values(), ids=ORACLES)


def run(oracle, iterations):
    opt = torch.optim.SGD(oracle.param_groups(), lr=0.1)
    for _ in range(iterations):
        oracle.step(opt)
    return oracle.point()


@each_oracle
def test_unbiased_and_within_its_condition_number(wrap):
    game = Bilinear(3)
    oracle, exact = wrap(game), game.backward()
    for _ in range(3):
        estimates = oracle.sample(game.point().expand(10_000, -1))
        standard_error = estimates.std(0) / 100
        assert ((estimates.mean(0) - exact).abs() < 4.5 * standard_error).all()
        assert estimates.square().sum(1).max() <= oracle.condition_number * exact.square().sum()
    assert torch.equal(oracle.operator(game.point()), exact)


def test_coordinate_condition_number_is_attained():
    oracle = CoordinateSampling(Problem([1, 0, 0, 0, 0, 0], operator=lambda z: z), 2)
    largest = max(oracle.backward().square().sum() for _ in range(50))
    assert largest == oracle.condition_number == 9


@each_oracle
def test_the_seed_alone_decides_a_run(wrap):
    global_state = torch.get_rng_state()
    first, again, other = (run(wrap(Bilinear(3), seed=seed), 5) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), global_state)


@each_oracle
def test_a_checkpoint_resumes_the_same_noise(wrap):
    oracle, resumed, file = wrap(Bilinear(3)), wrap(Bilinear(3), seed=9), io.BytesIO()
    run(oracle, 3)
    torch.save(oracle.state_dict(), file)
    file.seek(0)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(run(resumed, 5), run(oracle, 5))


@pytest.mark.parametrize("decay", [0, 4])
def test_variance_follows_its_schedule(decay):
    oracle = AdditiveNoise(Bilinear(3), 0.5, decay=decay)
    variances = [oracle.sample(oracle.solution.expand(5000, -1)).var().item() for _ in range(3)]
    assert variances == pytest.approx([0.25 / n**decay for n in (1, 2, 3)], rel=0.05)


def test_batches_grow_until_they_are_exact():
    oracle = CoordinateSampling(Bilinear(3), growth=1)
    assert [oracle.backward().count_nonzero() for _ in range(8)] == [1, 2, 3, 4, 5, 6, 6, 6]
    oracle = minibatches(Bilinear(3), growth=2000)
    oracle.backward()
    torch.testing.assert_close(oracle.backward(), oracle.game.backward())


def test_an_oracle_shares_its_game():
    game = RockPaperScissors()
    oracle = AdditiveNoise(game, 0.1)
    assert torch.equal(run(oracle, 2), game.point())
    assert oracle() == game()
    assert len(list(oracle.parameters())) == 2
    assert all("constraint" in group for group in oracle.param_groups())
    assert (oracle.lipschitz, oracle.condition_number) == (game.lipschitz, math.inf)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CoordinateSampling(Bilinear(3), 7), "from 1 to 6, got 7"),
        (lambda: minibatches(Bilinear(3), 13), "from 1 to 12, got 13"),
        (lambda: minibatches(Bilinear(3), condition_number=0.5), "condition_number"),
        (lambda: Minibatches(Bilinear(3), lambda z, i: SHIFTS[i], 12).backward(), "Average over"),
        (lambda: AdditiveNoise(Bilinear(3), -1), "sigma"),
        (lambda: AdditiveNoise(torch.sin, 1), "wraps a Problem"),
    ],
)
def test_bad_input_is_explained(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
