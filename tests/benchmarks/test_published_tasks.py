"""The tasks from published packages. Each is skipped if its package is absent."""

import gzip
import importlib.util
import math
import sys
import wave
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from benchmarks.gan import RESULTS, data, methods, scores, study, training
from benchmarks.gan.published import loading, pictures, speech, vqgan
from benchmarks.gan.published.tasks import PUBLISHED

PACKAGES = {
    "sngan": "torch_mimicry",
    "stylegan2": "stylegan2_pytorch",
    "vqgan": "taming",
    "esrgan": "basicsr",
    "vocos": "vocos",
    "spade": "monai",
}
ADAM = methods.METHODS["Adam"]

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated")


def write_wav(file, samples, rate=speech.RATE):
    with wave.open(str(file), "wb") as sound:
        sound.setparams((1, 2, rate, 0, "NONE", ""))
        sound.writeframes((samples * 2**15).short().numpy().tobytes())


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder, stream = tmp_path_factory.mktemp("data"), torch.Generator().manual_seed(0)
    pixels = torch.randint(256, (60 * 28 * 28,), generator=stream)
    images, labels = bytes(16) + bytes(pixels.tolist()), bytes(8) + bytes(range(10)) * 6
    (folder / "train-images-idx3-ubyte.gz").write_bytes(gzip.compress(images))
    (folder / "train-labels-idx1-ubyte.gz").write_bytes(gzip.compress(labels))
    for name in "ab":
        write_wav(folder / f"{name}.wav", 0.1 * torch.randn(9 * speech.LENGTH, generator=stream))
    return data.Sources(folder, folder, folder)


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    def features(images):  # in the place of DINOv2, so that nothing is downloaded
        return SimpleNamespace(pooler_output=images[:, 0, ::20, 28])

    monkeypatch.setattr(scores, "CLASSIFIER_STEPS", 5)
    monkeypatch.setattr(vqgan.VQGAN, "start", 2)
    monkeypatch.setattr(pictures, "dinov2", lambda: features)


def short(name):
    if importlib.util.find_spec(PACKAGES[name]) is None:
        pytest.skip(f"{PACKAGES[name]} is not installed")
    return replace(PUBLISHED[name], steps=4, samples=8)


@pytest.mark.parametrize("name", PACKAGES)
def test_a_run_is_scored_along_its_course_and_repeats(name, sources):
    task = short(name)
    arena, run = task.load(sources, task.steps), (task.stock, task.report_seeds[0])
    (first,), (second,) = (training.train(task, arena, ADAM, [run]) for _ in range(2))
    assert 0 < first.scores["seconds"][0] < first.scores["seconds"][1]
    for reading in training.READINGS:
        score = first.scores[reading]
        assert score == second.scores[reading]
        assert len(score["course"]) == 2 and 0 < score["distance"] < math.inf
        assert ("dinov2" in score) == (name != "vocos")


@pytest.mark.parametrize("name", PACKAGES)
def test_a_run_that_diverges_is_infinitely_far(name, sources):
    task = short(name)
    run = task.stock._replace(lr=1e30), task.report_seeds[0]
    (outcome,) = training.train(task, task.load(sources, task.steps), ADAM, [run])
    last = outcome.scores["last"]
    assert last["distance"] == last["course"][-1] == last.get("dinov2", math.inf) == math.inf


def test_the_tokenizers_discriminator_waits_for_its_start(sources):
    game = short("vqgan").load(sources, 4).game([0])
    players = [torch.optim.Adam(weights) for (weights,) in (game.generator, game.discriminator)]
    has_gradient = []
    for _ in range(3):
        game.step(*players)
        has_gradient.append(any(weight.grad.any() for weight in game.discriminator[0]))
    assert has_gradient == [False, False, True]


def test_half_of_the_tasks_are_held_out():
    assert 2 * sum(PUBLISHED[name].held_out for name in PACKAGES) == len(PACKAGES)


@pytest.mark.parametrize("name", PACKAGES)
def test_the_stored_runs_have_ten_points_and_their_seconds(name):
    for run in study.Study(PUBLISHED[name], RESULTS, None).runs.values():
        assert "cost" in run or len(run["seconds"]) == len(run["average"]["course"]) == 10


def test_a_missing_package_is_named_with_the_way_to_install_it():
    with pytest.raises(ModuleNotFoundError, match="needs no_such_package.*install"):
        loading.imported("no_such_package.nets")


def test_a_placeholder_does_not_outlive_the_import(tmp_path, monkeypatch):
    (tmp_path / "needs_a_logger.py").write_text("import no_such_logger\nWIDTH = 3\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert loading.imported("needs_a_logger", unused=["no_such_logger"]).WIDTH == 3
    assert "no_such_logger" not in sys.modules


def test_the_spectral_distance_grows_with_the_noise(sources):
    clips, _ = speech.recordings(sources.speech)
    noise = torch.randn(clips.shape, generator=torch.Generator().manual_seed(1))
    distances = [speech.score(clips, clips + size * noise)["distance"] for size in (0, 0.01, 0.1)]
    assert 0 == distances[0] < distances[1] < distances[2]


def test_speech_that_is_absent_or_at_another_rate_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="asterisk-core-sounds-en-wav"):
        speech.recordings(tmp_path)
    for name in "ab":
        write_wav(tmp_path / f"{name}.wav", torch.zeros(speech.LENGTH), rate=16_000)
    with pytest.raises(ValueError, match="8000 Hz"):
        speech.recordings(tmp_path)
