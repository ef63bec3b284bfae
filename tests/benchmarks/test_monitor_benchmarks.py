"""Monitor's benchmarks run, and their stored runs give the manual's tables."""

import json
import re
from dataclasses import replace

import pytest

from benchmarks.monitor import advice, collapse, slow_wins, tasks
from support import ROOT


def test_the_stored_runs_give_the_documented_error_rates():
    runs, page = tasks.stored(tasks.STORED), (ROOT / "docs/results/monitor.md").read_text("utf-8")
    assert sum(name in tasks.KINDS for _, name, _ in runs) == len(tasks.HELD_OUT) * len(
        tasks.KINDS
    ) * len(tasks.SEEDS)
    table, errors = tasks.report(runs).split("\n\n")
    assert table in page and f"wrong on {len(errors.splitlines())} of " in page
    long_runs = tasks.stored(slow_wins.STORED)
    assert len(long_runs) == len(slow_wins.GAMES) * len(slow_wins.METHODS)
    assert slow_wins.report(long_runs) in page


def test_each_advice_has_helped_in_three_runs_of_four_as_documented():
    collapses = json.loads(advice.stored_collapses(tasks.STORED).read_text())
    table = advice.report(tasks.stored(tasks.STORED), collapses)
    assert table in (ROOT / "docs/results/monitor.md").read_text("utf-8")
    counts = [re.search(r"(\d+) of (\d+)", row).groups() for row in table.splitlines()[2:]]
    assert len(counts) == 7 and all(4 * int(helped) >= 3 * int(runs) for helped, runs in counts)


def test_the_advice_is_followed_as_it_is_worded():
    runs = tasks.stored(tasks.STORED)

    def then(name):
        return advice.followed(name, runs["dcgan", name, 3][1])

    assert then("lr × 100")[1].factors == pytest.approx((10, 10))
    assert then("lr / 1,000")[1].factors == pytest.approx((0.01, 0.01))
    assert then("MinimaxSOAP") is None


def test_the_table_counts_the_runs_that_the_advice_has_improved():
    _, seen = tasks.stored(tasks.STORED)["dcgan", "lr × 100", 3]
    runs, name = {}, advice.followed("lr × 100", seen)[0]
    for seed, after in enumerate([1.0, 2.0, 9.0]):
        runs |= {("dcgan", "lr × 100", seed): (5.0, seen), ("dcgan", name, seed): (after, seen)}
    table = advice.report(runs, [(3.0, 4.0)])
    assert "A shorter step | 2 of 3" in table and "`MinimaxSOAP` | 0 of 1" in table


def test_the_benchmark_of_all_tasks_runs_and_resumes(tmp_path, capsys):
    command = ["--tasks", "ring", "--steps", "20", "--seeds", "0", f"--results={tmp_path}/runs"]
    for _ in range(2):
        tasks.main(command)
        assert "| Tuned Adam | 0 | 1 | 0 | 0 | 0 |" in capsys.readouterr().out
    assert len((tmp_path / "runs").read_text().splitlines()) == len(tasks.KINDS)


def test_so_does_that_of_slow_wins(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(slow_wins, "METHODS", {"Adam": "Adam"})
    slow_wins.main(["--tasks", "demo", "--steps", "20", f"--results={tmp_path}/runs"])
    ((rise, seen),) = tasks.stored(tmp_path / "runs").values()
    assert rise >= 1 and "| too short | too short |" in capsys.readouterr().out


def test_the_benchmark_sorts_every_run(monkeypatch, capsys):
    def brief(task, **changes):
        return replace(task, steps=20, **changes) if "critic_pace" in changes else task

    monkeypatch.setattr(collapse, "replace", brief)
    collapse.main(["--tasks", "ring", "--seeds", "0"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert sum(int(count) for row in rows for count in row[2:5]) == 5
