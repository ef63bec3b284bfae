"""`replace_adam(save_average=True)`: every way to save gets its twin, and nothing else changes."""

import copy
import gc
import glob
import inspect
import io
import os
import shutil
import weakref
from pathlib import Path
from types import SimpleNamespace

import lightning
import pytest
import torch
from safetensors.torch import load_file, save_file, save_model
from torch import nn, save
from torch.optim import Adam
from torch.utils.data import DataLoader

from support import assert_same, batch, loss_on, network, train, trained, weights
from torch_anchor import averaged_state_dict, replace_adam

STEPS = 60


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = [(f.__code__, inspect.signature(f)) for f in (save, save_file)]
    yield
    assert [(f.__code__, inspect.signature(f)) for f in (save, save_file)] == before


def files(folder="."):
    found = (path for path in Path(folder).rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix() for path in found}


def load(file):
    return torch.load(file, weights_only=False)


def into_an_open_file(state, path):
    with open(path, "wb") as file:
        save(state, file)


WAYS = {
    "nested": (lambda m, p: save({"a": [(m.state_dict(), 3)]}, p), lambda p: load(p)["a"][0][0]),
    "copies": (lambda m, p: save({k: v.clone() for k, v in m.state_dict().items()}, p), load),
    "module": (save, lambda p: load(p).state_dict()),
    "copied module": (
        lambda m, p: save(obj=SimpleNamespace(net=copy.deepcopy(m)), f=p),
        lambda p: load(p).net.state_dict(),
    ),
    "open file": (lambda m, p: into_an_open_file(m.state_dict(), p), torch.load),
    "legacy": (lambda m, p: save(m.state_dict(), p, _use_new_zipfile_serialization=False), load),
    "safetensors": (lambda m, p: save_file(m.state_dict(), p, {"format": "pt"}), load_file),
    "save_model": (save_model, load_file),
}


@pytest.mark.parametrize("write, read", WAYS.values(), ids=WAYS)
@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_the_twin_has_the_average_and_the_script_has_what_it_saved(write, read, optimizer):
    def script(**options):
        with replace_adam(optimizer=optimizer, **options):
            model, opt = trained(Adam, STEPS)
            write(model, "g.bin")
            saved = copy.deepcopy(dict(model.state_dict())), dict(averaged_state_dict(model, opt))
            return *saved, weights(train(model, opt, 10))

    *_, wanted = script()
    assert os.listdir() == ["g.bin"]
    last, averaged, end = script(save_average=True)
    assert sorted(os.listdir()) == [".averaged", "g.bin"]
    assert_same([dict(read("g.bin")), dict(read(".averaged/g.bin")), end], [last, averaged, wanted])
    assert not last["0.weight"].equal(averaged["0.weight"])


def test_all_else_in_the_file_stays_and_casts_and_ties_are_kept():
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Linear(4, 4), nn.Linear(4, 2))
    model[2].weight = model[0].weight
    with replace_adam(save_average=True):
        optimizer = Adam(model.parameters(), 0.01)
        train(model, optimizer, STEPS)
        rest = {"opt": optimizer.state_dict(), "noise": torch.randn(4, 4), "ids": torch.arange(3)}
        half = model[0].weight.detach().half()
        save({"model": model.state_dict(), "half": half, "rest": rest}, "all.pt")
        save([rest, torch.eye(4).to_sparse()], "no_weights.pt")
    twin, averaged = torch.load(".averaged/all.pt"), averaged_state_dict(model, optimizer)
    assert_same(twin, {"model": averaged, "half": averaged["0.weight"].half(), "rest": rest})
    assert twin["model"]["0.weight"].data_ptr() == twin["model"]["2.weight"].data_ptr()
    assert not os.path.exists(".averaged/no_weights.pt")


def test_the_average_outlives_its_optimizer_but_not_its_weights():
    with replace_adam(save_average=True) as built:
        model, optimizer = trained(Adam, STEPS)
        wanted, alive = averaged_state_dict(model, optimizer), weakref.ref(model[0].weight)
        del optimizer, built[0]
        for name in ("held", "left"):
            gc.collect()
            save(model.state_dict(), f"{name}.pt")
            assert_same(torch.load(f".averaged/{name}.pt"), wanted)
            Adam([torch.zeros(1)])
        model.load_state_dict(network(seed=5).state_dict())
        save(model.state_dict(), "left.pt")
        assert not os.path.exists(".averaged/left.pt")
        del model
        gc.collect()
        assert alive() is None


def test_in_eval_mode_the_twin_is_the_file():
    with replace_adam(save_average=True):
        model, optimizer = trained(Adam, STEPS)
        optimizer.eval()
        save(model.state_dict(), "g.pt")
    assert_same(torch.load(".averaged/g.pt"), torch.load("g.pt"))


def test_a_twin_follows_its_file():
    with replace_adam(save_average=True):
        save(trained(Adam, STEPS)[0].state_dict(), "g.pt.tmp")
        os.replace("g.pt.tmp", "g.pt")
        shutil.copyfile("g.pt", "best.pt")
        assert_same(torch.load(".averaged/best.pt"), torch.load(".averaged/g.pt"))
        os.remove("g.pt")
    assert files() == {".averaged/best.pt", "best.pt"}


def test_a_script_sees_only_its_own_checkpoints_and_their_twins_rotate_with_them():
    for epochs in (range(2), range(2, 4)):  # It is restarted in between.
        with replace_adam(save_average=True):
            state = trained(Adam, STEPS)[0].state_dict()
            for epoch in epochs:
                os.makedirs("out/new")
                save(state, "out/new/g.pt")
                os.rename("out/new", f"out/{epoch}")
                assert sorted(glob.glob("**/*.pt", recursive=True))[-1] == f"out/{epoch}/g.pt"
                for old in sorted(glob.glob("out/*"), key=os.path.getctime)[:-1]:
                    shutil.rmtree(old)
    assert files() == {".averaged/out/3/g.pt", "out/3/g.pt"}


def test_a_twin_goes_when_its_file_is_replaced_by_one_without():
    with replace_adam(save_average=True):
        save(trained(Adam, STEPS)[0].state_dict(), "g.pt")
        save(network(seed=5).state_dict(), "other.pt")
        os.replace("other.pt", "g.pt")
    assert files() == {"g.pt"}


def test_no_file_that_we_did_not_write_is_changed(capsys):
    with replace_adam(average_folder="mine"):
        state = trained(Adam, STEPS)[0].state_dict()
        os.mkdir("out")
        for name in ("edited", "kept"):
            save(state, f"out/{name}.pt")
        for name in ("edited", "new"):
            Path(f"mine/out/{name}.pt").write_text("mine")
            save(state, f"out/{name}.pt")
        os.replace("out/kept.pt", "out/new.pt")
        shutil.rmtree("out")
    assert {file: Path(file).read_text() for file in files()} == dict.fromkeys(
        ["mine/out/edited.pt", "mine/out/new.pt"], "mine"
    )
    assert capsys.readouterr().err.count("is not ours") == 2


def test_the_folder_stays_where_it_was_and_holds_files_from_anywhere(tmp_path, monkeypatch):
    for name in ("project/run", "elsewhere"):
        os.makedirs(name)
    monkeypatch.chdir("project")
    with replace_adam(save_average=True):
        monkeypatch.chdir("run")
        state = trained(Adam, STEPS)[0].state_dict()
        for path in ("g.pt", tmp_path / "elsewhere/g.pt"):
            save(state, path)
    monkeypatch.chdir("../.averaged")
    assert files() == {"run/g.pt", f"_root{tmp_path.resolve()}/elsewhere/g.pt"}


def test_a_sharded_model_has_its_settings_its_index_and_its_frozen_shards():
    with replace_adam(save_average=True):
        model, optimizer = trained(Adam, STEPS)
        Path("config.json").write_text("{}")
        save_file(model.state_dict(), "model-00001-of-00002.safetensors")
        save_file({"frozen": torch.ones(3)}, "model-00002-of-00002.safetensors")
        Path("model.safetensors.index.json").write_text("{}")
        wanted = averaged_state_dict(model, optimizer)
        train(model, optimizer, 1)
        assert files(".averaged") == set(filter(os.path.isfile, os.listdir()))
    assert_same(
        load_file(".averaged/model-00001-of-00002.safetensors"), dict(sorted(wanted.items()))
    )


@pytest.mark.peers
def test_transformers_opens_the_twin_of_a_sharded_model():
    from transformers import BertConfig, BertModel

    model = BertModel(BertConfig(vocab_size=50, hidden_size=24, num_hidden_layers=1))
    with replace_adam(save_average=True):
        optimizer = Adam(model.encoder.parameters())
        for _ in range(30):
            model(torch.arange(8)[None]).pooler_output.sum().backward()
            optimizer.step()
        model.save_pretrained("out", max_shard_size="100KB")
    assert len(os.listdir("out")) > 3
    loaded = BertModel.from_pretrained(".averaged/out")
    assert_same(loaded.state_dict(), averaged_state_dict(model, optimizer))


def test_a_save_without_trained_weights_reads_none(monkeypatch):
    with replace_adam(save_average=True), monkeypatch.context() as patch:
        model, _ = trained(Adam, 2)
        calls = []
        patch.setattr("torch_anchor._launch.averages.Averages.now", calls.append)
        save(torch.randn(80, 32), "spectrogram.pt")
        patch.setattr("torch_anchor._launch.twins.get_worker_info", lambda: True)
        save(torch.randn_like(model[0].weight), "in_a_worker.pt")
    assert not calls and len(os.listdir()) == 2


def test_a_failure_is_a_warning_and_the_scripts_own_error_stays(capsys):
    os.makedirs(".averaged/g.pt")
    with replace_adam(save_average=True):
        state = trained(Adam, STEPS)[0].state_dict()
        save(state, "g.pt")
        save(state, io.BytesIO())
        with pytest.raises(RuntimeError, match="does not exist"):
            save(state, "nowhere/g.pt")
    said = capsys.readouterr().err
    assert "Warning: wrote no averaged twin" in said and "to a stream" in said
    assert sorted(os.listdir()) == [".averaged", "g.pt"]
    assert_same(torch.load("g.pt"), state)


class Lit(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = network()

    def training_step(self, inputs):
        return loss_on(self.net, inputs)

    def configure_optimizers(self):
        return Adam(self.parameters(), 0.01)


@pytest.mark.filterwarnings("ignore")
def test_lightning_keeps_a_twin_of_each_checkpoint_that_it_keeps():
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer, model = lightning.Trainer(max_epochs=3, accelerator="cpu", **quiet), Lit()
    with replace_adam(save_average=True) as built:
        trainer.fit(model, DataLoader(batch(0, 160), 8))
    name = "checkpoints/epoch=2-step=60.ckpt"
    assert files() == {name, f".averaged/{name}"}
    loaded = Lit.load_from_checkpoint(f".averaged/{name}")
    assert_same(loaded.state_dict(), averaged_state_dict(model, built[0]))
