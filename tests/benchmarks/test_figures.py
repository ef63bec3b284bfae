"""The README's figures, and the tables behind them, are those of the stored runs."""

import re
from statistics import geometric_mean

import pytest

from benchmarks.gan import quality, study, tables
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
    reported = (task for task in quality.ALL.values() if task.kind != "tuning")
    return [study.Study(task, study.RESULTS, None) for task in reported]


def test_the_gan_table(studies):
    both = tables.published(studies)
    packages, own = rows(both["Published packages"]), rows(both["Against Adam"])
    for label, cell in [
        ("Six published packages, against tuned Adam", packages["geometric mean"][0]),
        ("The same, against their own settings", packages["geometric mean"][1]),
        ("All tasks, against tuned Adam", own["with the published packages"][0]),
        ("The held-out tasks, against tuned Adam", own["all held-out tasks*"][0]),
        ("All tasks, against their own settings", own["with the published packages"][1]),
    ]:
        last, averaged = re.findall(r"[\d.]+", cell)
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
