"""What a framework saves is what it validated, and weights that are loaded stay as they are."""

import copy
import itertools

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from test_eval import Regression, each_kind, iterate_of
from test_frameworks import Automatic, batches

from support import (
    EVERYTHING,
    assert_same,
    batch,
    every_variant,
    every_variant_and_minimax,
    network,
    train,
    trained,
    weights,
)
from torch_anchor.lightning import ValidateAtIterate

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
STEPS = 24


@every_variant_and_minimax
@pytest.mark.parametrize("steps", [15, 16])
@pytest.mark.parametrize("clamps", [False, True])
def test_eval_leaves_loaded_weights_as_they_are(make, steps, clamps):
    model, optimizer = trained(make, 0)
    for index in range(steps):
        train(model, optimizer, 1, start=index)
        for weight in model.parameters() if clamps else ():
            weight.detach().clamp_(-0.3, 0.3)
    wanted = iterate_of(model, optimizer)
    optimizer.eval()
    assert_same(weights(model), wanted)
    optimizer.train()
    model.load_state_dict(network(seed=4).state_dict())
    for mode in (optimizer.eval, optimizer.train, optimizer.eval):
        mode()
        assert_same(weights(model), weights(network(seed=4)))


@every_variant
def test_weights_that_were_swapped_out_and_back_are_not_taken_for_a_load(make):
    model, optimizer = trained(make, 5)
    wanted, kept = iterate_of(model, optimizer), copy.deepcopy(model.state_dict())
    model.load_state_dict(network(seed=4).state_dict())
    model.load_state_dict(kept)
    optimizer.eval()
    assert_same(weights(model), wanted)


@each_kind
@pytest.mark.parametrize("stop", [20, 25])
def test_hugging_face_leaves_the_best_checkpoint_in_the_model(name, stop, tmp_path):
    from safetensors.torch import load_file
    from transformers import Trainer, TrainerCallback, TrainingArguments

    class TimeLimit(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = state.global_step == stop

    model, data = Regression(), [{"inputs": row, "labels": 0} for row in batch(0, 48)]
    often = {"eval_strategy": "steps", "eval_steps": 10, "save_steps": 10, "report_to": []}
    arguments = TrainingArguments(
        tmp_path, max_steps=99, use_cpu=True, load_best_model_at_end=True, **often
    )
    optimizers = EVERYTHING[name](model.parameters()), None
    trainer = Trainer(
        model, arguments, None, data, data, callbacks=[TimeLimit()], optimizers=optimizers
    )
    trainer.train()
    assert trainer.evaluate()["eval_loss"] == trainer.state.best_metric
    best = load_file(f"{trainer.state.best_model_checkpoint}/model.safetensors")
    assert_same(dict(model.state_dict()), best)


class Validated(Automatic):
    def __init__(self, make):
        super().__init__(make)
        self.seen, self.path = {}, []

    def training_step(self, inputs):
        self.path.append(weights(self))
        return super().training_step(inputs)

    def validation_step(self, _):
        self.seen[self.global_step] = weights(self)


class OwnAverage(lightning.Callback):
    """As diffusion trainers write it, with the swap around the whole validation."""

    def on_train_start(self, trainer, module):
        self.shadow = copy.deepcopy(module.state_dict())

    def on_train_batch_end(self, trainer, module, *_):
        for name, weight in module.state_dict().items():
            self.shadow[name].lerp_(weight, 0.1)

    def on_validation_start(self, trainer, module):
        self.kept = copy.deepcopy(module.state_dict())
        for name, weight in module.named_parameters():
            weight.data.copy_(self.shadow[name])

    def on_validation_end(self, trainer, module):
        module.load_state_dict(self.kept)

    def on_save_checkpoint(self, trainer, module, checkpoint):
        checkpoint["state_dict"] = self.shadow


def fit(name, callbacks, validations=1):
    module = Validated(EVERYTHING[name])
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=1,
        callbacks=callbacks,
        val_check_interval=8,
        limit_val_batches=validations,
        num_sanity_val_steps=0,
        enable_checkpointing=bool(validations),
        **quiet,
    )
    trainer.fit(module, *(torch.utils.data.DataLoader(batches(0, n), None) for n in (STEPS, 1)))
    return module


@each_kind
@pytest.mark.parametrize("when", [{"every_n_train_steps": 4}, {}], ids=["steps", "validations"])
@pytest.mark.parametrize(
    "average, weights_only",
    [*itertools.product([lightning.Callback, EMAWeightAveraging], [False, True]), (OwnAverage, 0)],
)
def test_lightning_saves_what_it_validates_in_any_order(
    name, average, weights_only, when, tmp_path
):
    undisturbed, runs = fit(name, [average()], validations=0), []
    for order in (1, -1):
        folder = tmp_path / str(order)
        saver = ModelCheckpoint(
            folder, "{step}", save_top_k=-1, save_weights_only=weights_only, **when
        )
        runs.append(module := fit(name, [average(), ValidateAtIterate(), saver][::order]))
        assert list(module.seen) == [8, 16, 24]
        for step, seen in module.seen.items():
            assert_same(list(torch.load(folder / f"step={step}.ckpt")["state_dict"].values()), seen)
        assert_same(module.path, undisturbed.path)
    assert_same(runs[0].seen, runs[1].seen)
    assert not torch.equal(module.seen[16][0], module.path[16][0]) or name == "AnchoredExtraAdam"
