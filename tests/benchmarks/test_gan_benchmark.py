"""The GAN benchmark: its quick mode, and the parts on which its fairness rests."""

import gzip
import json
import math
import random
from dataclasses import replace
from functools import partial
from itertools import count
from types import SimpleNamespace

import pytest
import torch

from benchmarks.gan import (
    RESULTS,
    arenas,
    data,
    games,
    methods,
    quality,
    real_width,
    scores,
    study,
    tables,
    tasks,
    training,
)
from benchmarks.gan.recipes import classifiers

RING = tasks.TASKS["ring"].quick()


@pytest.fixture(autouse=True)
def brief_classifier(monkeypatch):
    monkeypatch.setattr(scores, "CLASSIFIER_STEPS", 5)
    monkeypatch.setattr(arenas, "PRETRAINING_STEPS", 16)


@pytest.fixture
def idx_folder(tmp_path):
    pixels = torch.randint(256, (100 * 28 * 28,), generator=torch.Generator().manual_seed(0))
    images, labels = bytes(16) + bytes(pixels.tolist()), bytes(8) + bytes(range(10)) * 10
    (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(gzip.compress(images))
    (tmp_path / "train-labels-idx1-ubyte.gz").write_bytes(gzip.compress(labels))
    return tmp_path


@pytest.fixture
def sources(idx_folder):
    """The table has the columns of Adult that the tasks name, and two more."""
    stream = random.Random(0)
    choices = range(18, 70), ["Private", "State"], ["Female", "Male"], ["<=50K", ">50K"]
    rows = [", ".join(str(stream.choice(values)) for values in choices) for _ in range(400)]
    (idx_folder / "adult.csv").write_text("\n".join(["age,workclass,sex,income", *rows]))
    return data.Sources(idx_folder, idx_folder / "adult.csv")


def test_quick_mode_runs_every_method(idx_folder, capsys):
    names = ["mlp", "wgan-clip", "digits", "fine-tuning", "lagrangian"]
    studies = quality.main(["--quick", "--fashion-mnist", str(idx_folder), "--tasks", *names])
    assert {method for s in studies for method, _, _ in s.runs} == methods.METHODS.keys() - {"cost"}
    assert all(s.is_complete(method) for s in studies for method in s.methods)
    assert "| geometric mean |" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:::ctgan", "ignore:::fairlearn", "ignore:::rdt")
@pytest.mark.parametrize("name", tasks.TASKS)
def test_every_task_trains_and_is_scored(name, sources, monkeypatch):
    monkeypatch.setattr(classifiers.PretrainedDomains, "pretrained", False)  # no download
    task = replace(tasks.TASKS[name].quick(), steps=4)
    method = methods.METHODS[methods.MINIMAX_SOAP]
    (outcome,) = training.train(task, task.load(sources, 4), method, [(task.stock, 0)])
    last = outcome.scores["last"]
    assert 0 < (last["course"][-1] if task.kind == "course" else last["distance"]) < 1e6


def test_the_stored_runs_give_the_documented_tables():
    studies = [study.Study(task, RESULTS, None) for task in quality.ALL.values()]
    page = (RESULTS.parents[2] / "docs/results/gans.md").read_text("utf-8")
    for title, table in tables.published(studies).items():
        assert table.count("\n") > 2 and table in page, title
    assert all(each.is_complete(method) for each in studies for method in each.methods)


def test_runs_of_another_version_of_the_rule_do_not_count(monkeypatch):
    def is_complete():
        return study.Study(tasks.TASKS["mlp"], RESULTS, None).is_complete("MinimaxSOAP")

    assert is_complete()
    later = methods.METHODS["MinimaxSOAP"]._replace(version=methods.VERSIONS["named"] + 1)
    monkeypatch.setitem(methods.METHODS, "MinimaxSOAP", later)
    assert not is_complete()


@pytest.mark.parametrize("goal, share", [(9, 0.25), (5, 0.375), (2, 0.5), (0.5, math.inf)])
def test_the_time_to_a_distance_is_that_of_its_first_crossing(goal, share):
    assert tables.share_until([[9, 3, 5, 1], [7, 1, 7, 1]], goal) == share


def test_the_cost_is_our_time_over_adams_and_is_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "seconds", lambda task, arena, method: 3 if method.averages else 2)
    study.Study(RING, tmp_path, None).complete(methods.COST)
    assert study.Study(RING, tmp_path, None).cost() == 1.5


@pytest.mark.parametrize("method", ["Adam", "SOAP", "Schedule-Free", "ExtraAdam"])
@pytest.mark.parametrize("ideal", [1e-5, 0.2])
def test_tuning_finds_an_lr_far_outside_the_grid(method, ideal, tmp_path, monkeypatch):
    def train(task, arena, method, runs):
        distances = [{"distance": abs(math.log(setting.lr / ideal))} for setting, _ in runs]
        return [(dict.fromkeys(training.READINGS, each), None) for each in distances]

    monkeypatch.setattr(study, "train", train)
    one = study.Study(RING, tmp_path, None)
    one.complete(method)
    assert all(ideal / 2 < one.best(method, r).lr < 2 * ideal for r in training.READINGS)


def test_an_interrupted_study_resumes_and_draws(tmp_path, capsys):
    command = ["--quick", "--tasks", "digits", "--results", str(tmp_path)]
    with pytest.raises(ValueError, match="drop --methods"):
        quality.main([*command, "--methods", "Adam", "--figures", str(tmp_path)])
    assert "digits, Adam:" in capsys.readouterr().out
    quality.main([*command, "--methods", "Adam", methods.MINIMAX_SOAP, "--figures", str(tmp_path)])
    log = capsys.readouterr().out
    assert "digits, Adam:" not in log and "digits, MinimaxSOAP:" in log
    assert (tmp_path / "gan_ratios.png").exists()
    with pytest.raises(ValueError, match="20 steps, not 4000"):
        quality.main(command[1:])


@pytest.mark.parametrize("name", ["digits", "digits-wgan-gp"])
@pytest.mark.parametrize("method", ["ExtraAdam", "Lookahead-minimax"])
def test_a_run_does_not_depend_on_its_stack(name, method):
    task = tasks.TASKS[name].quick()
    arena, method = task.load(None, task.steps), methods.METHODS[method]
    runs = [(setting, seed) for setting in task.grid for seed in (0, 1)]
    *others, stacked = training.train(task, arena, method, runs)
    (alone,) = training.train(task, arena, method, runs[-1:])
    torch.testing.assert_close(stacked.samples, alone.samples, atol=1e-3, rtol=0)
    assert all((other.samples - alone.samples).abs().max() > 0.01 for other in others)


def test_a_run_of_minimax_soap_does_not_depend_on_its_stack():
    """In double precision, since the first factorisations magnify a stack's other rounding."""
    task, method = tasks.TASKS["digits"].quick(), methods.METHODS[methods.MINIMAX_SOAP]
    real = data.digits()[0].double()
    game = partial(games.StackedMLPs, real=real, latent=16, hidden=[128], batch=64)
    arena = arenas.Arena(game, lambda samples: {"distance": 1.0})
    torch.set_default_dtype(torch.float64)
    try:
        other, stacked = training.train(task, arena, method, [(task.stock, 0), (task.stock, 1)])
        (alone,) = training.train(task, arena, method, [(task.stock, 1)])
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(stacked.samples, alone.samples, atol=1e-6, rtol=0)
    assert (other.samples - alone.samples).abs().max() > 0.01


def test_a_stacked_network_is_an_ordinary_mlp():
    game = games.StackedMLPs([0], torch.zeros(4, 2), latent=3, hidden=[5], batch=4)
    first, first_bias, second, second_bias = game.generator[0]
    noise = games.fixed_noise(7, 3)
    hidden = torch.nn.functional.leaky_relu(noise @ first.T + first_bias, 0.2)
    expected = hidden @ second.T + second_bias
    torch.testing.assert_close(game.sample(game.generator[0], 7), expected)


def test_lookahead_takes_both_players_back_together():
    x, y = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
    x.grad, y.grad = torch.ones(1), -torch.ones(1)
    generator, discriminator = methods.Adam([x], 1.0), methods.Adam([y], 1.0)
    methods.lookahead_minimax(generator, discriminator, period=2, rate=0.25)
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


def test_the_classifier_gives_the_same_score_on_every_cpu(monkeypatch):
    """If this fails, new runs cannot be compared with the stored ones."""
    monkeypatch.undo()  # the brief training
    real, labels = data.digits()
    score = scores.FrechetScore(real, labels)
    assert score(real.roll(1, 1))["distance"] == pytest.approx(189.394, rel=1e-4)


def test_missing_mass_counts_dropped_modes_and_blur():
    centres = data.ring_centres()
    score = scores.ModeScore(centres)
    assert score(centres) == {"distance": 0, "modes": 8, "mass": 1}
    assert score(centres[:2]) == {"distance": 0.75, "modes": 2, "mass": 1}
    assert score(torch.cat([centres, centres / 2])) == {"distance": 0.5, "modes": 8, "mass": 0.5}


def test_settings_are_chosen_on_the_tuning_seeds_alone(tmp_path):
    task = replace(RING, step_sizes=(1, 2, 4))
    distances = {(1, 0): 9.0, (2, 0): 1.0, (4, 0): 1.2}
    distances |= {(lr, seed): 10 - lr for lr in (1, 2, 4) for seed in task.report_seeds}
    scores = {run: {r: {"distance": d} for r in training.READINGS} for run, d in distances.items()}
    lines = [
        json.dumps(["ExtraAdam", [lr, 0.5, 0.999], seed, task.steps, each])
        for (lr, seed), each in scores.items()
    ]
    (tmp_path / "gan_ring.jsonl").write_text("\n".join(lines))
    assert study.Study(task, tmp_path, tmp_path).tuned("ExtraAdam", "last") == [8, 8]
    for task in quality.ALL.values():
        assert {*task.tuning_seeds, *study.FINAL_SEEDS}.isdisjoint(task.report_seeds)


def test_the_stored_runs_at_real_width_give_the_documented_table():
    courses = real_width.stored(RESULTS)
    assert list(courses) == list(real_width.RUNS)
    assert all(course[-1]["seconds"] >= 60 * real_width.MINUTES for course in courses.values())
    page = (RESULTS.parents[2] / "docs/results/gans.md").read_text("utf-8")
    assert real_width.table(courses) in page


def test_the_run_at_real_width_is_stored_and_not_repeated(idx_folder, monkeypatch):
    for name, value in {"WIDTH": 2, "SCORE_EVERY": 1, "SAMPLES": 80, "MINUTES": 2 / 60}.items():
        monkeypatch.setattr(real_width, name, value)
    monkeypatch.setattr(real_width, "time", SimpleNamespace(process_time=count().__next__))
    command = [f"--{flag}={idx_folder}" for flag in ("results", "figures", "fashion-mnist")]
    courses = real_width.main(command)
    assert [[point["step"] for point in course] for course in courses.values()] == [[1, 2]] * 5
    assert (idx_folder / "real_width.png").exists()
    monkeypatch.setattr(real_width, "train", None)
    assert real_width.main(command[:1]) == courses
    assert list(real_width.stored(idx_folder, real_width.VERSION + 1)) == list(courses)[1:]
