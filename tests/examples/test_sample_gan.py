"""From a run to a grid, a folder of samples, or a generator that needs only torch."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import sample_gan
import torch
import train_gan
from PIL import Image

from support import STORED
from trainer.images.data import load_images, to_unit_range
from trainer.model import NOISE_SIZE, make_generator


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED / "runs.v1" / "anchored-adam", "old")


def sample(flags):
    sample_gan.main(flags.split())


def expected(run, channels, size, width, count, seed=0):
    generator = make_generator(channels, size, width).requires_grad_(False)
    generator.load_state_dict(torch.load(f"{run}/checkpoint.pt", weights_only=True)["sampler"])
    noise = torch.randn(64, NOISE_SIZE, generator=torch.Generator().manual_seed(seed))[:count]
    return noise, generator(noise)


def test_a_run_of_release_1_gives_a_folder_and_a_grid_and_stays_as_it_was():
    files = {path: path.read_bytes() for path in Path("old").iterdir()}
    sample("old --folder out/many --count 70 --seed 3")
    sample("old/checkpoint.pt --folder out/few --grid pictures/grid.png --count 9 --seed 3")
    many, few = (load_images(f"out/{name}", 8) for name in ("many", "few"))
    assert len(many.unique(dim=0)) == 70 and torch.equal(many[:9], few)
    _, images = expected("old", 1, 8, 1, count=9, seed=3)
    torch.testing.assert_close(to_unit_range(few), images, atol=1.01 / 255, rtol=0)
    assert Image.open("pictures/grid.png").size == (3 * 42 + 10,) * 2
    assert {path: path.read_bytes() for path in Path("old").iterdir()} == files


def test_the_export_runs_without_this_repository_at_any_batch_size():
    Path("photos").mkdir()
    Image.new("RGB", (16, 16), "teal").save("photos/a.png")
    train_gan.main(
        ["--data", "photos", "--size", "16", "--width", "2", "--steps", "3", "--out", "new"]
    )
    sample("")
    assert Path("new/grid.png").exists()
    sample("--export new.pt2")
    sample("old --export old.pt2")
    cases = {"new.pt2": expected("new", 3, 16, 2, 5), "old.pt2": expected("old", 1, 8, 1, 1)}
    torch.save(cases, "cases.pt")
    script = """
import sys, torch
sys.modules.update(dict.fromkeys(["torch_anchor", "trainer"]))
for path, (noise, images) in torch.load("cases.pt").items():
    torch.testing.assert_close(torch.export.load(path).module()(noise), images)
"""
    subprocess.run([sys.executable, "-I", "-c", script], check=True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "No checkpoint in"),
        ("nowhere", "No checkpoint at nowhere"),
        ("old/samples.png", "is not a checkpoint"),
        ("old --grid old/samples.png", "would be overwritten"),
        ("old --grid grid.jpg", "ends in .png"),
        ("old --grid grid.png --export old/checkpoint.pt", "ends in .pt2"),
        ("old --folder old", "is in use"),
        ("old --count 1000000", "Use --folder"),
    ],
)
def test_a_bad_request_is_named_before_anything_is_written(flags, cause):
    with pytest.raises(SystemExit, match=cause):
        sample(flags)
    assert os.listdir() == ["old"] and len(os.listdir("old")) == 3
