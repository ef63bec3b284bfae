"""eval() and train(), alone and as the frameworks call them."""

import copy
import subprocess
import sys

import lightning
import pytest
import torch
import torch.distributed.checkpoint as dcp
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from lightning.pytorch.callbacks import ModelCheckpoint
from test_frameworks import Automatic, batches
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from support import (
    EVERYTHING,
    assert_same,
    batch,
    every_class,
    every_variant,
    loss_on,
    network,
    snapshot,
    train,
    trained,
    weights,
)
from torch_anchor import AnchoredAdam, MinimaxAdam, MinimaxOptimizer
from torch_anchor.lightning import ValidateAtIterate

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore:torch.distributed is")
each_kind = pytest.mark.parametrize("name", ["AdamW", "AnchoredExtraAdam", "MinimaxAdam"])


def iterate_of(model, optimizer):
    """Or, for a MinimaxOptimizer, the average."""
    if isinstance(optimizer, MinimaxOptimizer):
        model, optimizer = copy.deepcopy((model, optimizer))
        optimizer.eval()
        return weights(model)
    with optimizer.at_iterate():
        return weights(model)


@every_variant
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_eval_shows_the_iterate_and_train_restores_every_bit(make, dtype):
    model, optimizer = trained(make, 0, dtype)
    for index in range(6):
        before, iterate = snapshot(model, optimizer), iterate_of(model, optimizer)
        with optimizer.at_anchor():
            anchor = weights(model)
        with torch.inference_mode():
            optimizer.eval().eval()
        assert_same(weights(model), iterate)
        assert_same(iterate_of(model, optimizer), iterate)
        with optimizer.at_anchor():
            torch.testing.assert_close(weights(model), anchor)
        optimizer.train().train()
        assert_same(snapshot(model, optimizer), before)
        train(model, optimizer, 1, start=index)


@every_variant
@pytest.mark.parametrize("steps", [3, 4, 5])
def test_a_checkpoint_in_eval_mode_holds_the_iterate_and_resumes(make, steps):
    model, optimizer = trained(make, steps, torch.float64)
    iterate = iterate_of(model, optimizer)
    optimizer.eval()
    saved = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    assert_same(list(saved[0].values()), iterate)
    twin, resumed = trained(make, 2, torch.float64)
    resumed.eval().load_state_dict(saved[1])
    twin.load_state_dict(saved[0])
    wanted = weights(trained(make, steps + 4, torch.float64)[0])
    for run in ((twin, resumed), copy.deepcopy((model, optimizer))):
        run[1].train()
        torch.testing.assert_close(weights(train(*run, 4, start=steps)), wanted, rtol=0, atol=1e-12)


@each_kind
def test_a_distributed_checkpoint_in_eval_mode_resumes(name, tmp_path):
    source, target = trained(EVERYTHING[name], 7), trained(EVERYTHING[name], 0)
    source[1].eval()
    dcp.save(dict(zip("mo", get_state_dict(*source), strict=True)), checkpoint_id=tmp_path)
    loaded = dict(zip("mo", get_state_dict(*target), strict=True))
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(*target, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    torch.testing.assert_close(*(weights(train(m, o.train(), 3)) for m, o in (source, target)))


@every_class
def test_weights_that_are_loaded_in_eval_mode_become_the_iterate(make):
    model, optimizer = trained(make, 5)
    optimizer.eval()
    model.load_state_dict(network(seed=4).state_dict())
    torch.testing.assert_close(iterate_of(model, optimizer.train()), weights(network(seed=4)))


@every_class
def test_a_loop_that_never_calls_train_goes_on(make):
    model, optimizer = trained(make, 5)
    with optimizer.at_anchor():
        optimizer.eval()
    for index in range(5, 8):
        optimizer.zero_grad()
        loss_on(model, batch(index)).backward()
        optimizer.eval().step()
    assert_same(weights(model), weights(trained(make, 8)[0]))


@each_kind
def test_accelerate_forwards_both_modes(name):
    AcceleratorState._reset_state(reset_partial_state=True)
    model, optimizer = trained(EVERYTHING[name], 7)
    before, iterate = weights(model), iterate_of(model, optimizer)
    prepared = Accelerator(cpu=True).prepare(optimizer)
    prepared.eval()
    assert_same(weights(model), iterate)
    prepared.train()
    assert_same(weights(model), before)


class Regression(nn.Module):
    def __init__(self):
        super().__init__()
        self.model = network()

    def forward(self, inputs, labels):
        return {"loss": loss_on(self.model, inputs)}


@pytest.mark.parametrize("kind", [AnchoredAdam, MinimaxAdam])
def test_the_hugging_face_trainer_validates_saves_and_resumes(kind, tmp_path):
    from safetensors.torch import load_file
    from transformers import Trainer, TrainingArguments

    data = [{"inputs": row, "labels": 0} for row in batch(0, 48)]

    def fit(folder, resume=None, **options):
        model = Regression()
        optimizer = kind(model.parameters(), lr=0.01)
        arguments = TrainingArguments(
            tmp_path / folder, max_steps=18, use_cpu=True, disable_tqdm=True, **options
        )
        trainer = Trainer(model, arguments, None, data, data, optimizers=(optimizer, None))
        trainer.train(resume)
        return model, optimizer, trainer

    often = {"eval_strategy": "steps", "eval_steps": 9, "save_steps": 9}
    model, optimizer, trainer = fit("first", **often)
    plain = fit("plain", save_strategy="no")
    assert_same(weights(model), iterate_of(*plain[:2]))

    shipped, folder = Regression(), tmp_path / "first" / "checkpoint-9"
    shipped.load_state_dict(load_file(folder / "model.safetensors"))
    logged = next(row["eval_loss"] for row in trainer.state.log_history if "eval_loss" in row)
    assert loss_on(shipped.model, batch(0, 48)).item() == pytest.approx(logged, rel=1e-5)
    torch.testing.assert_close(weights(fit("second", str(folder), **often)[0]), weights(model))


class Validated(Automatic):
    def validation_step(self, inputs):
        self.seen = weights(self)


@each_kind
@pytest.mark.parametrize("saving", [{}, {"every_n_train_steps": 7}], ids=["epoch", "steps"])
def test_lightning_validates_what_it_saves_and_resumes(name, saving, tmp_path):
    def fit(start, stop, epochs, resume=None):
        module, saver = Validated(EVERYTHING[name]), ModelCheckpoint(tmp_path, **saving)
        quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
        callbacks = [saver, ValidateAtIterate()]
        trainer = lightning.Trainer(
            accelerator="cpu", max_epochs=epochs, callbacks=callbacks, **quiet
        )
        loaders = (torch.utils.data.DataLoader(b, None) for b in (batches(start, stop), [batch(0)]))
        trainer.fit(module, *loaders, ckpt_path=resume)
        return module, saver.best_model_path

    module, path = fit(0, 7, 1)
    assert_same(module.seen, iterate_of(*trained(EVERYTHING[name], 7)))
    assert_same(list(torch.load(path)["state_dict"].values()), module.seen)
    if not saving:  # a checkpoint from within an epoch resumes in that epoch
        wanted = iterate_of(*trained(EVERYTHING[name], 12))
        torch.testing.assert_close(weights(fit(7, 12, 2, path)[0]), wanted)


def test_lightning_is_imported_only_on_demand():
    check = "import sys, torch_anchor; assert not any('lightning' in m for m in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("norm", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm])
def test_the_export_recipe_ships_the_iterate_with_its_own_statistics(norm):
    def build():
        return nn.Sequential(norm(nn.Linear(4, 2)), nn.BatchNorm1d(2))

    model, shipped, inputs = build(), build(), batch(0, 4000)
    optimizer = AnchoredAdam(model.parameters(), lr=0.05)
    train(model, optimizer, 9)
    with optimizer.at_iterate():
        shipped.load_state_dict(model.state_dict())
        wanted = model(inputs)
    torch.optim.swa_utils.update_bn([inputs], shipped)
    torch.testing.assert_close(shipped.eval()(inputs), wanted, rtol=0, atol=1e-3)
    assert (model(inputs) - wanted).abs().max() > 0.02
