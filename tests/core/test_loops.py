"""What users do around ``step()``."""

import contextlib
import copy
import warnings

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from support import (
    assert_same,
    batch,
    every_class,
    every_class_and_minimax,
    every_variant,
    every_variant_and_minimax,
    gan_losses,
    loss_on,
    network,
    players,
    snapshot,
    train,
    trained,
    weights,
)
from torch_anchor import EAG, FEG, AnchoredPopov, SaddleOperator, frozen_statistics

pytestmark = pytest.mark.usefixtures("device")

SCHEDULERS = {
    "one cycle": lambda opt: lr_scheduler.OneCycleLR(
        opt, 0.05, total_steps=13, cycle_momentum="betas" in opt.defaults
    ),
    "cosine": lambda opt: lr_scheduler.CosineAnnealingLR(opt, 12),
    "warm-up": lambda opt: lr_scheduler.LambdaLR(opt, lambda i: min(1, max(0, i - 3) / 4)),
}


@every_class_and_minimax
@pytest.mark.parametrize("name", SCHEDULERS)
def test_schedulers_own_the_learning_rate_and_do_not_warn(make, name):
    model, optimizer = trained(make, 0)
    start = weights(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        scheduler = SCHEDULERS[name](optimizer)
        for index in range(12):
            train(model, optimizer, 1, start=index)
            assert optimizer.param_groups[0]["lr"] == scheduler.get_last_lr()[0]
            if name == "warm-up" and index <= 3:
                assert_same(weights(model), start)
            scheduler.step()
    assert loss_on(model, batch(0, 64)) < loss_on(network(), batch(0, 64))


@every_class
def test_a_scheduled_rate_acts_like_that_rate(make):
    options = {"rho": 0.0} if "rho" in make.keywords else {}
    model, optimizer = trained(lambda p: make(p, lr=0.04, **options), 0, torch.float64)
    lr_scheduler.LambdaLR(optimizer, lambda _: 0.5)
    wanted, _ = trained(lambda p: make(p, lr=0.02, **options), 9, torch.float64)
    torch.testing.assert_close(weights(train(model, optimizer, 9)), weights(wanted))


@every_class_and_minimax
def test_accumulation_and_clipping_match_the_whole_batch(make):
    def run(pieces):
        model, optimizer = trained(make, 0, torch.float64)
        for index in range(7):
            optimizer.zero_grad(set_to_none=False)
            for piece in batch(index).chunk(pieces):
                (loss_on(model, piece) / pieces).backward()
            assert nn.utils.clip_grad_norm_(model.parameters(), 0.05) > 0.05
            grads = [param.grad.clone() for param in model.parameters()]
            optimizer.step()
            assert_same([param.grad for param in model.parameters()], grads)
        return weights(model)

    torch.testing.assert_close(run(4), run(1))


@every_variant
def test_no_hidden_iterate_drifts_behind_clipped_weights(make):
    weight = torch.zeros(1)
    optimizer = make([weight], lr=0.01, **({"rho": 0.0} if "rho" in make.keywords else {}))
    weight.grad = -torch.ones(1)
    for _ in range(400):
        optimizer.step()
        weight.clamp_(-0.1, 0.1)
    with optimizer.at_iterate():
        assert 0.01 < weight < 0.12  # an offset of up to eight steps
    before, weight.grad = weight.clone(), torch.ones(1)
    for _ in range(30):
        optimizer.step()
        weight.clamp_(-0.1, 0.1)
    assert weight < before - 0.02


@every_class
@pytest.mark.parametrize("edited_at", [3, 4, 5])
def test_an_edit_in_any_phase_counts(make, edited_at):
    def run(edit):
        weight = torch.zeros(1)
        optimizer = make([weight], anchor="none")
        weight.grad = torch.ones(1)
        for index in range(8):
            weight += edit * (index == edited_at)
            optimizer.step()
        return weight.item()

    assert run(1.0) - run(0.0) == pytest.approx(1, abs=1e-3)


@every_class
def test_wgan_gp_with_spectral_norm_and_five_critic_steps_finds_the_mean(make):
    torch.manual_seed(0)
    shift = nn.Parameter(torch.zeros(2))
    critic = nn.Sequential(
        nn.utils.parametrizations.spectral_norm(nn.Linear(2, 4)), nn.Linear(4, 1)
    )
    options = {"anchor": "fixed", "lr": 0.05, "restart": 20}
    for_shift, for_critic = make([shift], **options), make(critic.parameters(), **options)
    real = batch(0)[:, :2] + 1
    while for_shift.iteration < 130:
        for _ in range(5):
            fake = (real - 1 + shift).detach().requires_grad_()
            (slope,) = torch.autograd.grad(critic(fake).sum(), fake, create_graph=True)
            for_critic.zero_grad()
            (critic(fake).mean() - critic(real).mean() + slope.square().mean()).backward()
            for_critic.step()
        for_shift.zero_grad()
        (-critic(real - 1 + shift).mean()).backward()
        for_shift.step()
    assert (shift - 1).abs().max() < 0.2
    assert for_critic.iteration >= 5 * for_shift.iteration


@every_variant
@pytest.mark.parametrize("frozen_at", [0, 3, 4, 5])
def test_a_frozen_parameter_rests_at_its_iterate(make, frozen_at):
    model, optimizer = trained(make, frozen_at)
    # A one-gradient method always looks ahead, and waits where it is, as Adam does.
    waits = len(optimizer.phases()) == 1 and make.func is not FEG
    with contextlib.nullcontext() if waits else optimizer.at_iterate():
        frozen, other = weights(model[0]), weights(model[2])
    model[0].requires_grad_(False)
    for index in range(7):
        train(model, optimizer, 1, start=index)
        with optimizer.at_iterate():
            assert_same(weights(model[0]), frozen)
    optimizer.restart()
    assert_same(weights(model[0]), frozen)
    assert not torch.equal(weights(model[2])[0], other[0])
    model[0].requires_grad_(True)
    assert not torch.equal(weights(train(model, optimizer, 3))[0], frozen[0])


def test_a_parameter_that_missed_the_look_ahead_takes_a_plain_step():
    always, sometimes = torch.zeros(1), torch.zeros(1)
    optimizer = EAG([always, sometimes], lr=0.5, anchor="none")
    for present in (True, True, False, True):
        always.grad, sometimes.grad = torch.ones(1), torch.ones(1) if present else None
        optimizer.step()
    assert always == sometimes == -1


def test_a_parameter_that_missed_the_correction_takes_no_old_detour():
    always, sometimes = torch.zeros(1), torch.zeros(1)
    optimizer = AnchoredPopov([always, sometimes], lr=0.1, anchor="none", anchor_gradient=0.5)
    for gradient in (1.0, 3.0, 1.0, None, 1.0):
        before = sometimes.clone()
        always.grad, sometimes.grad = torch.ones(1), gradient and torch.full((1,), gradient)
        optimizer.step()
    assert sometimes == before


@every_class
def test_state_that_was_loaded_in_inference_mode_trains_on(make):
    model, optimizer = trained(make, 3)
    with torch.inference_mode(), optimizer.at_anchor():
        model(batch(0))
    with torch.inference_mode():
        optimizer.load_state_dict(optimizer.state_dict())
    assert_same(weights(train(model, optimizer, 3, start=3)), weights(trained(make, 6)[0]))


@every_class_and_minimax
def test_a_step_without_any_gradient_does_nothing(make):
    model, optimizer = trained(make, 1)
    optimizer.zero_grad()
    before = snapshot(model, optimizer)
    optimizer.step()
    assert_same(snapshot(model, optimizer), before)


@every_class
@pytest.mark.parametrize("added_at", [3, 4, 5])
def test_a_group_joins_at_any_phase(make, added_at):
    def run(late):
        old, new = torch.ones(2), torch.full((2,), 3.0)
        optimizer = make([old])
        for index in range(40):
            if late and index == added_at:
                optimizer.add_param_group({"params": new, "lr": 0.02})
            old.grad, new.grad = old.clone(), new - 2
            optimizer.step()
        return old, new, optimizer

    old, new, optimizer = run(late=True)
    assert_same(old, run(late=False)[0])
    assert (new < 2.97).all() and (new > 2).all()
    assert optimizer.param_groups[1]["iteration"] == optimizer.iteration
    assert optimizer.param_groups[1]["age"] < optimizer.param_groups[0]["age"]


@every_variant_and_minimax
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_weights_may_be_loaded_cast_and_moved_after_construction(make, dtype, device):
    model = network(seed=5).cpu()
    optimizer = make(model.parameters())
    model.to(device, dtype).load_state_dict(network(dtype).state_dict())
    train(model, optimizer, 6)
    assert_same(snapshot(model, optimizer), snapshot(*trained(make, 6, dtype)))


@every_class_and_minimax
@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-5), (torch.bfloat16, 2e-2)])
def test_a_cast_in_the_middle_keeps_the_state(make, dtype, tolerance):
    model, optimizer = trained(make, 5)
    train(model.to(dtype), optimizer, 5, start=5)
    wanted = weights(trained(make, 10)[0])
    torch.testing.assert_close(weights(model.float()), wanted, rtol=0, atol=tolerance)


@every_class_and_minimax
def test_lazy_modules_get_their_state_at_the_first_step(make):
    model = nn.LazyLinear(2)
    optimizer = make(model.parameters())
    model(batch(0))
    twin = copy.deepcopy(model)
    wanted = train(twin, make(twin.parameters()), 4)
    assert_same(weights(train(model, optimizer, 4)), weights(wanted))


@every_class
def test_two_optimizers_both_move_a_shared_parameter(make):
    def run(*slopes):
        shared = torch.zeros(1)
        optimizers = [make([shared], anchor="none") for _ in slopes]
        for _ in range(9):
            for optimizer, slope in zip(optimizers, slopes, strict=True):
                shared.grad = torch.full((1,), slope)
                optimizer.step()
        return shared.item()

    assert run(1.0, 2.0) == pytest.approx(run(1.0) + run(2.0), rel=1e-3)


@every_class
def test_look_ahead_passes_can_be_kept_out_of_batch_norm(make):
    def run(freeze):
        generator, discriminator = players()
        generator.insert(1, nn.BatchNorm1d(6))
        game = SaddleOperator(generator, discriminator, zero_sum=False)
        optimizer, mean = make(game.param_groups()), torch.zeros(6)

        def closure():
            if optimizer.phase == 0:
                mean.lerp_(generator[0](batch(0)).detach().mean(0), 0.1)
            with frozen_statistics(generator, discriminator, when=freeze and optimizer.phase > 0):
                return gan_losses(generator, discriminator, batch(0))

        for _ in range(4):
            game.step(optimizer, closure)
        return generator, mean

    generator, mean = run(freeze=True)
    assert generator[1].num_batches_tracked == 4
    torch.testing.assert_close(generator[1].running_mean, mean)
    assert_same(weights(generator), weights(run(freeze=False)[0]))
