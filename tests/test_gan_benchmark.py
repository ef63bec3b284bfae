"""The GAN benchmark: its quick mode, and the parts on which its fairness rests."""

import gzip
import json
from dataclasses import replace
from pathlib import Path

import gan_quality
import pytest
import torch
from gan import data, games, methods, scores, study, tasks, training

RING = tasks.TASKS["ring"].quick()


@pytest.fixture(autouse=True)
def brief_classifier(monkeypatch):
    monkeypatch.setattr(scores, "CLASSIFIER_STEPS", 5)


@pytest.fixture
def idx_folder(tmp_path):
    pixels = torch.randint(256, (100 * 28 * 28,), generator=torch.Generator().manual_seed(0))
    images, labels = bytes(16) + bytes(pixels.tolist()), bytes(8) + bytes(range(10)) * 10
    (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(gzip.compress(images))
    (tmp_path / "train-labels-idx1-ubyte.gz").write_bytes(gzip.compress(labels))
    return tmp_path


def test_quick_mode_runs_every_method_on_every_task(idx_folder, capsys):
    studies = gan_quality.main(["--quick", "--fashion-mnist", str(idx_folder)])
    assert [s.task.name for s in studies] == list(tasks.TASKS)
    assert {method for s in studies for method, _, _ in s.runs} == set(methods.METHODS)
    for s in studies:
        assert all(0 < value < 1e6 for m in s.methods for value in s.reported(m, "average"))
    assert "| AnchoredExtraAdam |" in capsys.readouterr().out


def test_an_interrupted_study_resumes_and_draws(tmp_path, capsys):
    command = ["--quick", "--tasks", "ring", "--results", str(tmp_path)]
    with pytest.raises(ValueError, match="drop --methods"):
        gan_quality.main([*command, "--methods", "Adam", "--figures", str(tmp_path)])
    assert "ring, Adam:" in capsys.readouterr().out
    gan_quality.main([*command, "--figures", str(tmp_path)])
    log = capsys.readouterr().out
    assert "ring, Adam:" not in log and "ring, ExtraAdam:" in log
    assert {f.name for f in tmp_path.glob("*.png")} == {"gan_samples.png", "gan_step_sizes.png"}
    with pytest.raises(ValueError, match="20 steps, not 4000"):
        gan_quality.main(command[1:])


@pytest.mark.parametrize("name", ["digits", "digits-wgan-gp"])
@pytest.mark.parametrize("method", ["ExtraAdam", "Lookahead-minimax", "AnchoredAdam"])
def test_a_run_does_not_depend_on_its_stack(name, method):
    task = tasks.TASKS[name].quick()
    arena, method = task.load(Path()), methods.METHODS[method]
    *others, stacked = training.train(task, arena, method, task.grid, [0, 1])
    (alone,) = training.train(task, arena, method, task.grid[-1:], [1])
    torch.testing.assert_close(stacked.samples, alone.samples, atol=1e-3, rtol=0)
    assert all((other.samples - alone.samples).abs().max() > 0.01 for other in others)


def test_a_stacked_network_is_an_ordinary_mlp():
    game = games.StackedMLPs(1, [0], torch.zeros(4, 2), latent=3, hidden=[5], batch=4)
    first, first_bias, second, second_bias = game.generator[0][0][0].split([15, 5, 10, 2])
    noise = torch.randn(7, 3)
    hidden = torch.nn.functional.leaky_relu(noise @ first.view(3, 5) + first_bias, 0.2)
    expected = hidden @ second.view(5, 2) + second_bias
    torch.testing.assert_close(game.generate(game.generator[0], noise)[0], expected)


def test_lookahead_takes_both_players_back_together():
    x, y = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
    x.grad, y.grad = torch.ones(1), -torch.ones(1)
    generator, discriminator = methods.lookahead_minimax(
        [{"params": [x], "lr": 1.0}], [{"params": [y], "lr": 1.0}], period=2, rate=0.25
    )
    path = []
    for _ in range(2):
        discriminator.step()
        generator.step()
        path += [x.item(), y.item()]
    assert path == pytest.approx([-1, 1, -0.5, 0.5], abs=1e-4)


def test_frechet_distance_of_commuting_covariances():
    a, b = torch.diag(torch.tensor([1.0, 4.0])), torch.diag(torch.tensor([9.0, 0.0]))
    distance = scores.frechet_distance(torch.zeros(2), a, torch.tensor([3.0, 4.0]), b)
    assert distance == pytest.approx(25 + (1 - 3) ** 2 + (2 - 0) ** 2)


def test_missing_mass_counts_dropped_modes_and_blur():
    centres = data.ring_centres()
    score = scores.ModeScore(centres)
    assert score(centres) == {"distance": 0, "modes": 8, "mass": 1}
    assert score(centres[:2]) == {"distance": 0.75, "modes": 2, "mass": 1}
    assert score(torch.cat([centres, centres / 2])) == {"distance": 0.5, "modes": 8, "mass": 0.5}


def test_settings_are_chosen_on_the_tuning_seeds_alone(tmp_path):
    task = replace(RING, step_sizes=(1, 2, 4, 8))
    tuning = {1: 1.0, 2: 9.0, 4: 1.2, 8: 1.1}
    runs = [["Adam", lr, 0.5, 0, {"last": {"distance": d}}] for lr, d in tuning.items()]
    for seed in task.report_seeds:
        runs += [["Adam", lr, 0.5, seed, {"last": {"distance": 10 - lr}}] for lr in tuning]
    (tmp_path / "gan_ring.json").write_text(json.dumps({"steps": task.steps, "runs": runs}))
    stored = study.Study(task, tmp_path, tmp_path)
    assert stored.reported("Adam", "last") == [9, 9]
    assert stored.good_step_sizes("Adam", "last") == [4, 8]
    assert all(set(t.tuning_seeds).isdisjoint(t.report_seeds) for t in tasks.TASKS.values())
