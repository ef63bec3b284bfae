"""Lightning and Accelerate, against a hand-written loop."""

import contextlib

import lightning
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from lightning.pytorch.plugins import MixedPrecision
from torch import nn

from support import (
    assert_same,
    batch,
    every_class_and_minimax,
    gan_losses,
    loss_on,
    network,
    players,
    trained,
    weights,
)
from torch_anchor import EAG, Monitor, SaddleOperator

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Automatic(lightning.LightningModule):
    def __init__(self, make):
        super().__init__()
        self.make, self.model = make, network()

    def training_step(self, inputs):
        return loss_on(self.model, inputs)

    def configure_optimizers(self):
        return self.make(self.parameters())


class Manual(lightning.LightningModule):
    def __init__(self, make, joint):
        super().__init__()
        self.automatic_optimization = False
        self.make, self.pair = make, nn.ModuleList(players())
        self.game = SaddleOperator(*self.pair, zero_sum=False) if joint else None

    def training_step(self, inputs):
        self.play(self.optimizers(), inputs, self.manual_backward)

    def play(self, optimizers, inputs, backward):
        if self.game:
            self.game.step(optimizers, lambda: gan_losses(*self.pair, inputs))
            optimizers.eval().train()
            with getattr(optimizers, "at_anchor", contextlib.nullcontext)():
                return
        for index, optimizer in enumerate(optimizers):
            optimizer.zero_grad()
            backward(gan_losses(*self.pair, inputs)[index])
            optimizer.step()

    def configure_optimizers(self):
        if self.game:
            return self.make(self.game.param_groups())
        return [self.make(player.parameters()) for player in self.pair]


def fit(module, device, batches, checkpoint=None, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options = {"max_epochs": 1, **dict.fromkeys(quiet, False), **options}
    trainer = lightning.Trainer(accelerator=device, devices=1, **options)
    trainer.fit(module, torch.utils.data.DataLoader(batches, None), ckpt_path=checkpoint)
    return trainer


def batches(start, stop):
    return [batch(index) for index in range(start, stop)]


def in_autocast(make, device, dtype):
    model, optimizer = trained(make, 0)
    scaler = torch.amp.GradScaler(device, enabled=dtype == torch.float16)
    for inputs in batches(0, 11):
        optimizer.zero_grad()
        with torch.autocast(device, dtype):
            loss = loss_on(model, inputs)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
    return model


@every_class_and_minimax
def test_lightning_automatic_with_a_resume_in_mid_iteration(make, device, tmp_path):
    fit(Automatic(make), device, batches(0, 5)).save_checkpoint(tmp_path / "run.ckpt")
    resumed = Automatic(make)
    fit(resumed, device, batches(5, 11), tmp_path / "run.ckpt", max_epochs=2)
    assert_same(weights(resumed.to(device)), weights(trained(make, 11)[0]))


@every_class_and_minimax
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_lightning_mixed_precision(make, device, dtype):
    module = Automatic(make)
    plugin = MixedPrecision("bf16-mixed", device)
    if dtype == torch.float16:
        plugin = MixedPrecision("16-mixed", device, torch.amp.GradScaler(device))
    fit(module, device, batches(0, 11), plugins=plugin)
    assert_same(weights(module.to(device)), weights(in_autocast(make, device, dtype)))


@every_class_and_minimax
@pytest.mark.parametrize("joint", [False, True])
def test_lightning_manual(make, device, joint):
    module, wanted = Manual(make, joint), Manual(make, joint)
    fit(module, device, batches(0, 5))
    optimizers = wanted.configure_optimizers()
    for inputs in batches(0, 5):
        wanted.play(optimizers, inputs, torch.Tensor.backward)
    assert_same(weights(module.to(device)), weights(wanted))


def test_blocks_and_extrapolation_work_through_lightnings_wrapper(device):
    class Extrapolating(Manual):
        def play(self, optimizer, inputs, backward):
            for action in (optimizer.extrapolation, optimizer.step):
                self.game.backward(gan_losses(*self.pair, inputs))
                action()
                with optimizer.at_iterate(), pytest.raises(RuntimeError, match="inside at_"):
                    optimizer.step()

    trainer = fit(Extrapolating(lambda groups: EAG(groups, 0.1), True), device, batches(0, 3))
    assert (trainer.optimizers[0].iteration, trainer.global_step) == (3, 6)


@pytest.fixture
def accelerator(device):
    yield lambda **options: Accelerator(cpu=device == "cpu", **options)
    AcceleratorState._reset_state(reset_partial_state=True)


@every_class_and_minimax
def test_accelerate_with_accumulation_and_a_resume(make, accelerator, tmp_path):
    accelerator = accelerator(gradient_accumulation_steps=2)
    model, optimizer = accelerator.prepare(*trained(make, 0, torch.float64))
    monitor = Monitor(optimizer, tmp_path / "log", every=1)

    def run(start, stop):
        for piece in torch.cat(batches(start, stop)).split(4):
            with accelerator.accumulate(model):
                accelerator.backward(loss_on(model, piece))
                optimizer.step()
                optimizer.zero_grad()

    run(0, 5)
    accelerator.save_state(tmp_path / "state")
    run(20, 22)
    accelerator.load_state(tmp_path / "state")
    run(5, 11)
    monitor.close()
    torch.testing.assert_close(weights(model), weights(trained(make, 11, torch.float64)[0]))


@every_class_and_minimax
def test_accelerate_mixed_precision_and_the_joint_step(make, accelerator, device):
    def run(prepare, autocast):
        pair = players()
        game = SaddleOperator(*pair, zero_sum=False)
        *pair, optimizer = prepare(*pair, make(game.param_groups()))
        if autocast:
            for player in pair:
                player.forward = torch.autocast(device, torch.bfloat16)(player.forward)
                player.register_forward_hook(lambda _, __, output: output.float())
        for inputs in batches(0, 4):
            game.step(optimizer, lambda inputs=inputs: gan_losses(*pair, inputs))
        return weights(nn.ModuleList(pair))

    prepared = run(accelerator(mixed_precision="bf16").prepare, autocast=False)
    assert_same(prepared, run(lambda *parts: parts, autocast=True))
