"""The README's figures, and the tables behind them, are those of the stored runs."""

import re
from statistics import geometric_mean

import pytest

from benchmarks.gan import study, tables, tasks
from support import ROOT

README = " ".join((ROOT / "README.md").read_text("utf-8").split())
STORED = sorted(ROOT.glob("benchmarks/*/results/*.md"))


def stored(name):
    return (ROOT / "benchmarks" / name).read_text("utf-8")


def rows(text):
    """The cells of each table row by its first, which several tables may share: the first wins."""
    lines = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| ")]
    return {first: cells for first, *cells in reversed(lines)}


@pytest.fixture(scope="module")
def studies():
    return [
        study.Study(task, study.RESULTS, None, study.REPORTED_RULE) for task in tasks.TASKS.values()
    ]


def test_the_gan_table(studies):
    measured = rows(tables.report(studies))
    for label, row, column in [
        ("All tasks, against tuned Adam", "geometric mean", 0),
        ("without one task on which a seed of Adam fails", "without autoencoder", 0),
        ("The held-out tasks, against tuned Adam", "of the held-out tasks*", 0),
        ("with tuned Adam given as many seconds", "geometric mean", 1),
        ("against the published settings", "geometric mean", 2),
    ]:
        last, averaged = re.findall(r"[\d.]+", measured[row][column])
        assert f"{label} | {last} | {averaged} |" in README


def test_the_tasks_that_it_harms(studies):
    def behind(is_long):
        some = [each for each in studies if (each.task.kind == "course") == is_long]
        tuned = [tables.ratios(each, tables.AGAINST_ADAM["Over tuned Adam"]) for each in some]
        return f"{sum(max(readings) > 1.1 for readings in tuned)} of {len(tuned)}"

    assert f"behind tuned Adam on {behind(False)} tasks, and on {behind(True)} long runs" in README


def test_the_cost_of_a_step():
    (share,) = rows(stored("cost/results/soap.md"))["Both steps, over the passes of the DCGAN"]
    assert f"{float(share):.0%} of the time of the forward and backward passes" in README


def test_the_cost_of_a_whole_run(studies):
    costs = [each.stored_cost() for each in studies if each.task.kind != "course"]
    page = (ROOT / "docs/results/cost.md").read_text("utf-8")
    assert f"{len(costs)} short tasks takes {geometric_mean(costs):.2f} times" in page
    assert f"from {min(costs):.2f} to {max(costs):.2f} times" in page


def test_the_solver():
    def figure(words):
        return float(re.search(rf"{words} ([\d.]+)", stored("solver/results/compare.md"))[1])

    fewer, finished = figure("a peer needs fewer on"), figure("A peer finishes")
    gain, slower = figure("over solve's:"), figure("fastest peer's:")
    assert f"{gain:.1f} times as many gradients" in README
    assert f"fewer on {fewer:.0f} of {finished:.0f}, and `solve` takes {slower:.1f} times" in README


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_a_stored_table_is_that_of_the_manual(path):
    page = (ROOT / "docs" / "results" / f"{path.parents[1].name}.md").read_text("utf-8")
    table = [line for line in path.read_text("utf-8").splitlines() if line.startswith("|")]
    assert len(table) > 2 and "\n".join(table) in page
