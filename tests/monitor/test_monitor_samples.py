"""Precision and coverage, and the verdict of mode collapse."""

import random

import pytest
import torch
import torch.distributed as dist
from test_monitor_verdicts import noisy_game
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from benchmarks.gan.data import digits
from benchmarks.monitor.diagnoses import Curves
from support import assert_same
from torch_anchor import Monitor
from torch_anchor._base import shards


@pytest.fixture(scope="module")
def parts():
    images, labels = digits()
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    images, labels = images[order], labels[order]
    return images[:250], images[250:], labels[250:]


def idle_monitor(**options):
    weight = torch.zeros(1)
    weight.grad = torch.ones(1)
    optimizer, curves = torch.optim.SGD([weight], 1), Curves(dict)
    return Monitor(optimizer, curves, quiet=True, **options), optimizer, curves


def test_the_figures_are_those_of_their_definitions():
    real = torch.arange(40.0)  # a ball has the radius 3, or 4 and 5 at the ends
    generated = torch.tensor([20.5] * 30 + [100.0] * 9 + [torch.nan])
    figures = idle_monitor()[0].add_samples(real, generated)
    assert figures == {"precision": 0.75, "coverage": 6 / 40, "variety": pytest.approx(0, abs=1e-4)}


@pytest.mark.parametrize(
    "form",
    [
        lambda x: 1e-6 * x,
        lambda x: x.double() + 1e6,
        lambda x: x.view(-1, 1, 8, 8).numpy(),
        lambda x: (8 * x + 8).byte(),
        lambda x: x.bfloat16().requires_grad_(),
    ],
)
def test_units_and_types_do_not_matter(parts, form):
    monitor, batches = idle_monitor()[0], (parts[0], parts[1][:250])
    wanted = pytest.approx(monitor.add_samples(*batches), abs=0.01)
    assert monitor.add_samples(*map(form, batches)) == wanted


def test_the_verdict_follows_the_samples(parts):
    real, others, labels = parts
    monitor, noise = noisy_game(0.05, 1), torch.randn_like(real)
    for generated, verdict, words in [
        (others[labels.argsort()], "healthy", "no collapse"),
        (others[labels < 2], "mode collapse", "reach little"),
        (others[0] + 0.01 * noise, "mode collapse", "near copies"),
        (noise, "healthy", "do not decide"),
    ]:
        monitor.add_samples(real, generated)
        assert monitor.verdict() == verdict and words in monitor.summary()


def test_a_generator_that_has_not_learned_yet_is_not_called_collapsed(parts):
    monitor = noisy_game(1e-4, 1)
    monitor.add_samples(parts[0], torch.zeros_like(parts[0]))
    assert monitor.verdict() == "step too small"


def test_a_function_is_drawn_at_each_record_and_uses_up_no_random_numbers():
    def samples():
        assert not torch.is_grad_enabled()
        return torch.randn(64, 2), torch.randn(64, 2)

    _, optimizer, curves = idle_monitor(every=10, samples=samples)
    state = torch.get_rng_state()
    for _ in range(25):
        optimizer.step()
    assert list(curves["Diagnosis/coverage"]) == list(curves["Diagnosis/precision"]) == [0, 10, 20]
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    "pair, message",
    [
        (torch.ones(2, 64), "return the pair"),
        ((torch.ones(64, 2), torch.ones(64, 3)), "same form"),
        ((torch.ones(64, 2), torch.ones(8, 2)), "at least 32"),
        ((torch.ones(64) / 0, torch.ones(64)), "real samples with a NaN"),
        ((torch.ones(64), "images"), "got a str"),
    ],
)
def test_bad_samples_are_refused_before_the_step(pair, message):
    _, optimizer, _ = idle_monitor(samples=lambda: pair)
    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.step()
    assert optimizer.param_groups[0]["params"][0] == 0
    with pytest.raises(TypeError, match="add_samples"):
        idle_monitor(samples=pair)


def ring(labels):
    angles = labels * torch.pi / 5
    return 5 * torch.stack([angles.cos(), angles.sin()], 1) + 0.1 * torch.randn(len(labels), 2)


def with_column(unit):
    return lambda labels: torch.cat([ring(labels), unit * torch.randn(len(labels), 1)], 1)


def half_tied(labels):
    return ring(labels) * (torch.rand(len(labels), 1) < 0.5) + labels[:, None] % 2


@pytest.mark.parametrize(
    "table", [ring, with_column(1e6), with_column(1e-6), torch.eye(10).__getitem__, half_tied]
)
@pytest.mark.parametrize("counts", [(500, 1000), (5000, 500), (300, 300)])
def test_tables_in_mixed_units_with_ties_and_in_any_order(table, counts):
    monitor = noisy_game(0.05, 1)
    real, generated = (table(torch.arange(count) % 10) for count in counts)
    figures = monitor.add_samples(real, generated)
    assert "show no collapse" in monitor.summary()
    shuffled = (rows[torch.randperm(len(rows))] for rows in (real, generated))
    assert monitor.add_samples(*shuffled) == pytest.approx(figures)
    monitor.add_samples(real, table(torch.zeros(counts[1], dtype=torch.long)))
    assert monitor.verdict() == "mode collapse"


@pytest.mark.parametrize("is_sharded", [False, True])
def test_drawing_samples_does_not_change_the_training(is_sharded):
    def train(is_watched):
        torch.manual_seed(0), random.seed(0)
        first = nn.utils.parametrizations.spectral_norm(nn.Linear(4, 8))
        generator = nn.Sequential(first, nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 2))
        if is_sharded:
            fully_shard(generator, mesh=init_device_mesh("cpu", (1,)))
        optimizer = torch.optim.SGD(generator.parameters(), 0.1)

        def samples():
            return torch.randn(64, 2), generator(random.random() * torch.randn(64, 4))

        if is_watched:
            Monitor(optimizer, Curves(dict), every=2, samples=samples)
        for _ in range(5):
            optimizer.zero_grad()
            (generator(random.random() * torch.randn(64, 4)) - 3).square().mean().backward()
            optimizer.step()
        return [shards.local(value) for value in generator.state_dict().values()]

    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        assert_same(train(True), train(False))
    finally:
        dist.destroy_process_group()
