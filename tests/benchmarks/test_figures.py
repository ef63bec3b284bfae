"""The README's figures, and the tables behind them, are those of the stored runs."""

import re
from statistics import geometric_mean

import pytest

from benchmarks.gan import RESULTS, quality, study, tables
from support import ROOT

README = " ".join((ROOT / "README.md").read_text("utf-8").split())
STORED = [
    *sorted(ROOT.glob("benchmarks/cost/results/*.md")),
    ROOT / "benchmarks/solver/results/compare.md",
]


def stored(name):
    return (ROOT / "benchmarks" / name).read_text("utf-8")


def rows(text):
    """The cells of each table row by its first, which several tables may share: the first wins."""
    lines = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| ")]
    return {first: cells for first, *cells in reversed(lines)}


@pytest.fixture(scope="module")
def studies():
    return [study.Study(task, RESULTS, None) for task in quality.ALL.values()]


def test_the_gan_table(studies):
    shown = rows((ROOT / "README.md").read_text("utf-8"))
    packages = rows(tables.published(studies)["Published packages"])
    for task in packages.keys() - {"Task", "---"}:
        tuned, recipe, *others = packages[task]
        averaged = [re.search(r"\((.*)\)", cell)[1] for cell in (tuned, recipe)]
        assert shown[task] == [*averaged, *others[1:]]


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
    costs = [each.cost() for each in studies if each.task.kind == "published"]
    page = (ROOT / "docs/results/cost.md").read_text("utf-8")
    assert f"published packages takes {geometric_mean(costs):.2f} times" in page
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
