"""The projections against their optimality conditions, and their checkpoint form."""

import io
import math

import numpy as np
import pytest
import torch

from torch_anchor.constraints import L1, Ball, Box, NonNegative, Simplex, describe, restore

SETS = [
    Box(-0.5, 0.25),
    Box(torch.linspace(-1, 0, 7), 0.5),
    Box(high=0.0),
    NonNegative(),
    Box(np.linspace(-1, 0, 7)[::-1], [1] * 7),
    Simplex(),
    Simplex(3),
    Ball(0.5),
]


def draws(count, shape=(7,)):
    generator = torch.Generator().manual_seed(0)
    for scale in torch.logspace(-2, 2, count):
        yield scale * torch.randn(shape, generator=generator, dtype=torch.float64)


@pytest.mark.parametrize("project", SETS, ids=repr)
def test_projection_is_the_nearest_point_of_its_set(project):
    members = torch.stack([project(u, 1.0) for u in draws(40)])
    for u in draws(15):
        before = u.clone()
        nearest = project(u, 0.3)
        assert torch.equal(u, before)
        torch.testing.assert_close(project(nearest, 1.0), nearest)
        assert ((members - nearest) @ (u - nearest)).max() < 1e-10


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (Box(-1, 2), [2.0, -1.0, 0.0]),
        (NonNegative(), [3.0, 0.0, 0.0]),
        (Simplex(), [1.0, 0.0, 0.0]),
        (Simplex(5), [4.0, 0.0, 1.0]),
        (Box([4, -1, -1], np.array([5, 0, -1])), [4.0, -1.0, -1.0]),
        (Ball(1), [0.6, -0.8, 0.0]),
        (Ball(6), [3.0, -4.0, 0.0]),
        (Ball(0), [0.0, 0.0, 0.0]),
        (L1(7), [0.0, -0.5, 0.0]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_known_values_in_the_dtype_given(constraint, expected, dtype):
    result = constraint(torch.tensor([3.0, -4.0, 0.0], dtype=dtype), 0.5)
    torch.testing.assert_close(result, torch.tensor(expected, dtype=dtype))


def test_simplex_treats_rows_alone_and_survives_a_large_shift():
    for rows in draws(5, (3, 6)):
        result = Simplex()(rows)
        torch.testing.assert_close(result, torch.stack([Simplex()(row) for row in rows]))
        torch.testing.assert_close(result.sum(-1), torch.ones(3, dtype=torch.float64))
    assert Simplex()(torch.full((4,), 1e12)).tolist() == [0.25] * 4
    assert Simplex()(torch.tensor(-3.0)).tolist() == 1.0


def test_simplex_takes_a_total_for_each_row():
    result = Simplex([1, 4])(torch.tensor([[1.0, 0.0], [1.0, 0.0]]))
    assert result.tolist() == [[1, 0], [2.5, 1.5]]


def test_a_simplex_stored_without_a_total_sums_to_one():
    unpickled = Simplex.__new__(Simplex)
    assert unpickled == restore(("Simplex",), None) == Simplex(1)


@pytest.mark.parametrize("constraint", [*SETS, L1(0.1)], ids=repr)
def test_nan_is_not_hidden(constraint):
    assert constraint(torch.full((7,), math.nan), 1.0).isnan().all()


@pytest.mark.parametrize(
    "build",
    [
        lambda: Box(1, 0),
        lambda: Box(math.nan, 1),
        lambda: Box(math.inf, math.inf),
        lambda: Box(torch.tensor([0.0, 2.0]), 1),
        lambda: Box([0, 1], [2, 3, 4]),
        lambda: Box("0", 2),
        lambda: Box([0, None], 2),
        lambda: Simplex(0),
        lambda: Simplex([1, math.inf]),
        lambda: Ball(-1),
        lambda: Ball("1"),
        lambda: L1(math.nan),
    ],
)
def test_bad_arguments_are_refused(build):
    with pytest.raises((ValueError, TypeError), match="got .* Give"):
        build()


def saved_and_loaded(constraint):
    file = io.BytesIO()
    torch.save(describe(constraint), file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("constraint", [*SETS, L1(np.float64(0.1))], ids=repr)
def test_built_in_constraints_come_back_from_a_checkpoint(constraint):
    restored = restore(saved_and_loaded(constraint), None)
    for u in draws(5):
        assert torch.equal(restored(u, 0.5), constraint(u, 0.5))


def test_own_constraint_must_come_with_the_live_group():
    class Shifted(Box):
        pass

    for own in (lambda tensor, step_size: tensor.abs(), Shifted(0, 1)):
        saved = saved_and_loaded(own)
        assert restore(saved, own) is own
        for live in (None, Simplex()):
            with pytest.raises(ValueError, match="same callable"):
                restore(saved, live)
    assert restore(saved_and_loaded(None), Simplex()) is None
    with pytest.raises(ValueError, match="'Cone'"):
        restore(("Cone", 1.0), None)
