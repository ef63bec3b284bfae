import math

import compare_methods
import pytest
import reproduce_paper
from reproduce_paper import Claim
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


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
    assert all(math.isnan(bound) for bound in runs[methods[1]].bounds)
    assert runs[methods[1]].anchors[-1].norm() < runs["FEG"].anchors[-1].norm()
    folder = tmp_path / "AlmostBilinear"
    assert {path.name for path in folder.glob("*.png")} == {"curves.png", "paths.png"}
    assert len(logged(folder / "FEG", "certificate/bound")) == 50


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
    ],
)
def test_compare_methods_explains_bad_arguments(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        compare_methods.main([*arguments, "--out", str(tmp_path)])
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
