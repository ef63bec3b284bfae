import math
import re
from dataclasses import replace

import anchor_worst_cases
import compare_methods
import pytest
import reproduce_paper
from reproduce_paper import Claim
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_anchor import AnchoredPopov, worst_case


def logged(folder, tag):
    return EventAccumulator(str(folder)).Reload().Scalars(tag)


def test_a_run_too_short_for_the_rates_draws_everything_and_fails(tmp_path, capsys):
    status = reproduce_paper.main(["--iterations", "5", "--seeds", "3", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert status == 1
    assert "BROKEN  Figure 3: ‖G‖² falls like 1/k²" in printed
    assert "holds  Popov's bound" in printed
    assert "best t" in printed
    assert {path.name for path in tmp_path.glob("*.png")} == {f"figure_{n}.png" for n in (1, 2, 3)}
    bounds = logged(tmp_path / "logs/figure_3/fixed", "certificate/bound")
    assert [event.step for event in bounds] == [1, 2, 3, 4, 5]


def test_a_claim_that_never_held_does_not_fail_the_run(capsys):
    claims = [Claim("a", True, "1 < 2"), Claim("b", False, "3 < 2", known_to_hold=False)]
    assert reproduce_paper.report(claims) == 0
    assert "does not hold  b: 3 < 2" in capsys.readouterr().out


def test_compare_methods_on_a_plane(tmp_path):
    methods = ["FEG", "EAG:anchor=descending,c0=20", "torch.optim.Adam:lr=0.1,betas=(0.5,0.9)"]
    options = ["--evaluations", "100", "--out", str(tmp_path)]
    runs = compare_methods.main(["--methods", *methods, *options])
    assert runs["descent-ascent"].norms[-1] > 2 > 1e-10 > runs["optimistic"].norms[-1]
    assert runs["FEG"].evaluations == list(range(2, 101, 2))
    assert all(n <= b for n, b in zip(runs["FEG"].norms, runs["FEG"].bounds, strict=True))
    assert all(n <= b for n, b in zip(runs[methods[1]].norms, runs[methods[1]].bounds, strict=True))
    assert all(math.isnan(bound) for bound in runs[methods[2]].bounds)
    assert runs[methods[1]].anchors[-1].norm() < runs["FEG"].anchors[-1].norm()
    folder = tmp_path / "AlmostBilinear"
    assert {path.name for path in folder.glob("*.png")} == {"curves.png", "paths.png"}
    assert len(logged(folder / "FEG", "certificate/bound")) == 50


def test_compare_methods_reports_an_averaging_anchor_as_the_answer(tmp_path, capsys):
    methods = ["EAG:anchor=average", "EAG", "AnchoredAdam"]
    options = ["--noise", "0.1", "--evaluations", "1000", "--out", str(tmp_path)]
    runs = compare_methods.main(["--methods", *methods, *options])
    assert [runs[name].answer for name in methods] == ["anchor", "iterate", "iterate"]
    run = runs[methods[0]]
    with run.opt.at_anchor():
        at_anchor = run.game.operator(run.game.point()).square().sum().item()
    assert run.norms[-1] == pytest.approx(at_anchor)
    assert at_anchor < run.game.operator(run.game.point()).square().sum() / 10
    assert f"{at_anchor:.2e}  anchor" in capsys.readouterr().out


def test_compare_methods_computes_a_bound_where_no_theorem_applies(tmp_path, capsys):
    methods = ["FEG", "FEG:restart=4", "EAG:anchor=descending,variant=C", "FEG:restart=adaptive"]
    options = ["--game", "AlmostBilinear:epsilon=2", "--evaluations", "20", "--out", str(tmp_path)]
    runs = compare_methods.main(["--methods", *methods, "--worst-case", "4", *options])
    assert not runs["FEG"].computed_bounds and not runs[methods[3]].computed_bounds
    assert "No computed bound for FEG:restart=adaptive. FEG is not" in capsys.readouterr().out
    # Until its first restart it is FEG, with 4R²D²/k² for R² = 5 and D² = 2.
    assert runs[methods[1]].computed_bounds[8] == pytest.approx(4 * 5 * 2 / 4**2, rel=1e-4)
    for name in ("descent-ascent", "optimistic", *methods[1:3]):
        norms = dict(zip(runs[name].evaluations, runs[name].norms, strict=True))
        assert len(runs[name].computed_bounds) == 4
        assert all(norms[used] <= bound for used, bound in runs[name].computed_bounds.items())


def test_the_study_of_the_moving_anchor_draws_and_answers_each_question(tmp_path, capsys):
    anchor_worst_cases.main(["--iterations", "2", "--grid", "2", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    pictures = {"best_settings.png", "safe_range.png", "popov_versions.png"}
    assert {path.name for path in tmp_path.iterdir()} == pictures
    assert re.search(r"FEG, fixed +default +1 +- +1.000 \(1.000\)", printed)
    assert re.search(r"descending, the paper's c0 +2 ", printed)


def test_the_study_finds_where_the_descending_anchor_loses():
    default = anchor_worst_cases.Setting(AnchoredPopov, "descending")
    found = anchor_worst_cases.safety(default, 10, grid=3)
    assert found.harms < anchor_worst_cases.PAPER_C0 < found.loses < found.loses_guarantee
    for factor in (0.97, 1.03):
        result = worst_case(replace(default, c0=factor * found.loses_guarantee), 10)
        assert (result.bound > found.fixed) == (factor < 1)


def test_compare_methods_under_constraints(tmp_path):
    options = ["--game", "RockPaperScissors", "--evaluations", "60", "--out", str(tmp_path)]
    runs = compare_methods.main(options)
    assert runs["FEG"].status == "proven"
    assert runs["extragradient"].game.gap() < 0.1 < runs["descent-ascent"].game.gap()
    assert runs["descent-ascent"].game.point().min() >= 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--game", "Chess"], "choose AlmostBilinear, Bilinear"),
        (["--methods", "EAG:fixed"], "key=value"),
        (["--methods", "EAG:anchor=sideways"], "anchor='sideways'"),
        (["--evaluations", "0"], "at least 10"),
        (["--worst-case", "0"], "at least 1"),
        (["--worst-case", "--noise", "0.1"], "needs exact gradients"),
        (["--worst-case", "--game", "DiracGAN"], "states its rho"),
    ],
)
def test_compare_methods_explains_bad_arguments(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        compare_methods.main([*arguments, "--out", str(tmp_path)])
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
