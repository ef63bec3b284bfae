"""Monitor tells the kinds of run apart, under minibatch noise."""

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from benchmarks.gan.data import digits
from benchmarks.monitor import diagnoses
from benchmarks.monitor.diagnoses import CONTROL, KINDS, Curves
from torch_anchor import EAG, FEG, MinimaxAdam, MinimaxSOAP, Monitor, SaddleOperator, problems
from torch_anchor._monitor.diagnosis import diagnose
from torch_anchor._monitor.hold import Hold
from torch_anchor._monitor.losses import LossTrend


@pytest.fixture(scope="module")
def data():
    images, labels = digits()
    return images.view(-1, 1, 8, 8), labels


@pytest.mark.parametrize("name", [*KINDS, CONTROL])
def test_a_real_run_of_each_kind(data, name):
    outcome = diagnoses.run(name, diagnoses.batch_normalised, data, 600, seed=0)
    assert outcome.verdict == (KINDS[name].expected if name in KINDS else "healthy")


@pytest.mark.parametrize(
    ("kind", "lr", "verdict"),
    [
        (torch.optim.Adam, 1e-5, "step too small"),
        (torch.optim.Adam, 1e-3, "healthy"),
        (torch.optim.Adam, 1e-2, "healthy"),
        (torch.optim.Adam, 0.3, "step too large"),
        (torch.optim.SGD, 1e-3, "step too small"),
        (torch.optim.SGD, 0.1, "healthy"),
        (torch.optim.SGD, 10, "step too large"),
    ],
)
def test_a_classifier_with_one_optimizer(data, kind, lr, verdict):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = kind(network.parameters(), lr)
    monitor = Monitor(optimizer, Curves(dict))
    for batch in torch.randint(1797, (500, 32)):
        optimizer.zero_grad()
        cross_entropy(network(data[0][batch]), data[1][batch]).backward()
        optimizer.step()
    assert monitor.verdict() == verdict


def noisy_game(lr, curvature, noise=0.5, steps=600, joint=False, change=lambda step, x, y: None):
    torch.manual_seed(0)
    x, y = torch.randn(20), torch.randn(20)
    groups = SaddleOperator(x, y, zero_sum=False).param_groups()
    optimizers = [torch.optim.SGD(part, lr) for part in ([groups] if joint else [[x], [y]])]
    monitor = Monitor(optimizers, Curves(dict), every=1000)
    coupling = 0.2 if curvature else 1
    for step in range(steps):
        x.grad = curvature * x + coupling * y + noise * torch.randn(20)
        y.grad = curvature * y - coupling * x + noise * torch.randn(20)
        change(step, x, y)
        for optimizer in optimizers:
            optimizer.step()
    return monitor


@pytest.mark.parametrize("joint", [False, True], ids=["apart", "joint"])
@pytest.mark.parametrize(
    ("lr", "curvature", "verdict", "advice"),
    [
        (0.01, 0, "circling", "MinimaxSOAP"),
        (0.1, 0, "circling", "MinimaxSOAP"),
        (0.05, 1, "healthy", "Not examined: mode collapse"),
        (1.7, 1, "step too large", "Divide lr"),
        (3, 1, "step too large", "Go back to a checkpoint"),
        (1e-4, 1, "step too small", "Multiply lr"),
    ],
)
def test_a_noisy_linear_game(lr, curvature, verdict, advice, joint):
    monitor = noisy_game(lr, curvature, joint=joint)
    assert monitor.verdict() == verdict and advice in monitor.summary()


@pytest.mark.parametrize(
    ("player", "start", "factor"),
    [(1, 200, 1e-2), (1, 200, 0), (1, 0, 1e-4), (0, 200, 0)],
    ids=["fades", "hinge", "before the monitor came", "the generator saturates"],
)
def test_the_ways_in_which_a_discriminator_wins(player, start, factor):
    def change(step, *players):
        players[player].grad *= factor if step >= start else 1

    assert noisy_game(0.05, 1, change=change).verdict() == "discriminator won"


def test_a_group_that_maximises_is_a_second_player():
    x, y = torch.ones(1), torch.ones(1)
    optimizer = torch.optim.SGD([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.05)
    monitor = Monitor(optimizer, Curves(dict))
    for _ in range(300):
        x.grad, y.grad = y.clone(), x.clone()
        optimizer.step()
    assert monitor.verdict() == "circling"


def test_the_verdict_is_about_the_end_of_the_run():
    def settle(step, x, y):
        for player in (x, y) if step > 400 else ():
            player.grad += 3 * player

    assert noisy_game(0.02, 0, steps=400, change=settle).verdict() == "circling"
    assert noisy_game(0.02, 0, steps=1000, change=settle).verdict() == "healthy"


@pytest.mark.parametrize("kind", [EAG, FEG])
@pytest.mark.parametrize("restart", [None, "adaptive"])
def test_long_steps_that_solve_a_game_are_healthy(kind, restart):
    game = problems.DiracGAN()
    optimizer = kind(game.param_groups(), lipschitz=game.lipschitz, restart=restart)
    monitor = Monitor(optimizer, Curves(dict))
    for _ in range(300):
        game.step(optimizer)
    assert monitor.verdict() == "healthy"


@pytest.mark.parametrize("names", [("netD", "netG"), ("critic", "actor"), ("opt_d", "decoder")])
def test_the_discriminator_is_known_by_its_name_in_any_place(names):
    torch.manual_seed(0)
    players = torch.randn(20), torch.randn(20)
    optimizers = [torch.optim.SGD([player], 0.05) for player in players]
    monitor = Monitor(dict(zip(names, optimizers, strict=True)), Curves(dict))
    for step in range(500):
        for player, optimizer in zip(players, optimizers, strict=True):
            player.grad = player + torch.randn(20)
            player.grad *= 0.005 if player is players[0] and step > 150 else 1
            optimizer.step()
    assert monitor.summary().startswith(f"Discriminator won: the gradient of the {names[0]} ")


def test_the_benchmark_reports_every_kind(data, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(diagnoses, "fashion_mnist", lambda folder: data)
    monkeypatch.setattr(diagnoses, "KINDS", dict(list(KINDS.items())[1:2]))
    diagnoses.main(["--steps", "40", "--seeds", "0", "--figure", str(tmp_path / "a.png")])
    assert capsys.readouterr().out.count("too short ×1") == 4 and (tmp_path / "a.png").exists()


def taking_turns(kind, steps, is_active, change=lambda step, x, y: None):
    torch.manual_seed(0)
    players, curves = (torch.randn(20), torch.randn(20)), Curves(dict)
    optimizers = [kind([player], 0.05) for player in players]
    monitor = Monitor(optimizers, curves, quiet=True)
    for step in range(steps):
        for player in players:
            player.grad = player - 2 + torch.randn(20)
        change(step, *players)
        for optimizer in optimizers[: 1 + is_active(step)]:
            optimizer.step()
    return monitor, curves


each_optimizer = pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam, MinimaxAdam])


@each_optimizer
@pytest.mark.parametrize("how", ["zero", "none", "no step"])
@pytest.mark.parametrize("start, verdict", [(1000, "unclear"), (300, "healthy")])
def test_a_discriminator_that_starts_late_has_not_won(kind, how, start, verdict):
    def change(step, x, y):
        if step < start:
            y.grad = 0 * y if how == "zero" else None

    monitor, curves = taking_turns(kind, 800, lambda s: s >= start or how != "no step", change)
    assert monitor.verdict() == verdict
    assert {150, 400, 750} < set(curves["operator/norm_squared/generator"])


@each_optimizer
@pytest.mark.parametrize("start, side", [(0, 0), (270, 0), (270, 1)])
def test_nan_is_found_whoever_has_paused(kind, start, side):
    def change(step, *players):
        if step == 270:
            players[side][3] = torch.nan

    monitor, _ = taking_turns(kind, 275, lambda step: step < start, change)
    monitor.close()
    assert f"{('generator', 'discriminator')[side]} are not finite" in monitor.summary()


@pytest.mark.parametrize("kind", [torch.optim.Adam, MinimaxAdam])
@pytest.mark.parametrize("factor", [0, 1e-12, 1e-4])
def test_gradients_that_vanish_together_name_no_winner_and_no_health(kind, factor):
    def change(step, *players):
        for player in players if step > 120 else ():
            player.grad = factor * (1 + torch.randn(20))

    monitor, _ = taking_turns(kind, 600, lambda _: True, change)
    assert monitor.verdict() == "unclear" and "discriminator's outputs" in monitor.summary()


def test_a_critic_that_takes_a_hundred_steps_does_not_make_the_generator_paused():
    players, curves = (torch.zeros(1), torch.zeros(1)), Curves(dict)
    optimizers = [torch.optim.SGD([player], 0.1) for player in players]
    Monitor(optimizers, curves, every=1)
    for side in ([1] * 100 + [0]) * 3:
        players[side].grad = torch.ones(1)
        optimizers[side].step()
    assert list(curves["operator/norm_squared/discriminator"]) == [0, 1, 2]


@each_optimizer
def test_a_discriminator_that_has_only_just_started_is_not_judged(kind):
    def change(step, x, y):
        y.grad *= step >= 500

    assert taking_turns(kind, 600, lambda _: True, change)[0].verdict() == "too short"


@pytest.mark.parametrize("slope, verdict", [(1e-4, "step too small"), (0.1, "unclear")])
def test_one_player_on_a_line_is_not_circling(slope, verdict):
    def change(step, x, y):
        x.grad = slope * (1 + 0.3 * torch.randn(20))

    assert taking_turns(torch.optim.SGD, 600, lambda _: True, change)[0].verdict() == verdict


def test_healthy_advises_no_change_only_with_samples_that_show_it():
    monitor, real = noisy_game(0.05, 1), torch.randn(2, 200, 2)
    assert "change nothing" not in monitor.summary().lower()
    monitor.add_samples(real[0], real[1] + 9)
    assert "change nothing" not in monitor.summary().lower()
    monitor.add_samples(*real)
    assert "Change nothing" in monitor.summary() and "hinge loss" in monitor.summary()


def steady_players(steps, loss=None, scales=lambda share: (1, 1), through_closure=False):
    torch.manual_seed(0)
    players = torch.randn(20), torch.randn(20)
    optimizers = [torch.optim.SGD([player], 0.02) for player in players]
    monitor = Monitor(optimizers, Curves(dict), every=1000)
    for step in range(steps):
        for player, scale in zip(players, scales(step / steps), strict=True):
            player.grad = scale * (player + 3 * torch.randn(20))
        value = loss and torch.tensor(loss(step / steps))
        optimizers[1].step((lambda value=value: value) if through_closure else None)
        optimizers[0].step()
        if loss and not through_closure:
            monitor.add_discriminator_loss(value)
    return monitor


@pytest.mark.parametrize("through_closure", [False, True])
@pytest.mark.parametrize(
    "steps, loss, verdict",
    [
        (500, lambda share: 1.4 * 0.01**share, "discriminator won"),
        (2200, lambda share: 1.4 - 0.8 * share, "discriminator won"),
        (500, lambda share: 1.4 - 0.8 * share, "healthy"),
        (500, lambda share: 10 * 0.001**share - 0.05, "healthy"),  # WGAN-GP's
    ],
)
def test_a_loss_that_falls_shows_a_slow_win(steps, loss, verdict, through_closure):
    assert steady_players(steps, loss, through_closure=through_closure).verdict() == verdict


@pytest.mark.parametrize(
    "steps, scales",
    [(2200, lambda share: (20 ** (share - 1), 1)), (600, lambda share: (1, 0.02**share))],
    ids=["it grows steeper", "its gradient fades"],
)
def test_so_do_the_gradients_alone(steps, scales):
    assert steady_players(steps, scales=scales).verdict() == "discriminator won"


def test_a_loss_for_each_sample_is_refused():
    with pytest.raises(TypeError, match=r"shape \(3,\).*loss.mean"):
        steady_players(1).add_discriminator_loss(torch.ones(3))


@pytest.mark.parametrize("bursts", [(20, 10), (4, 4), (160, 16), (7, 150)])
def test_players_that_step_in_bursts_are_judged(bursts):
    torch.manual_seed(0)
    players = torch.randn(20), torch.randn(20)
    optimizers = [torch.optim.Adam([player], 0.02) for player in players]
    monitor = Monitor(optimizers, Curves(dict))
    for _ in range(400 // min(bursts)):
        for player, optimizer, count in zip(players, optimizers, bursts, strict=True):
            for _ in range(count):
                player.grad = player - 2 + torch.randn(20)
                optimizer.step()
    assert monitor.verdict() == "healthy" and "step in bursts" in monitor.summary()


@pytest.mark.parametrize("kind", [torch.optim.Adam, MinimaxSOAP])
@pytest.mark.parametrize("change", ["rebuilt", "rebuilt often", "emptied"])
def test_a_player_is_followed_when_its_optimizer_changes(kind, change):
    torch.manual_seed(0)
    first, second, other = torch.randn(3, 20).unbind()
    opt_g, opt_d = kind([{"params": [first]}, {"params": [second]}], 0.02), kind([other], 0.02)
    with Monitor((opt_g, opt_d), curves := Curves(dict), quiet=True) as monitor:
        for step in range(700):
            if step == 150 and change == "emptied":
                opt_g.param_groups[0]["params"] = []
            elif step == 150 or (change == "rebuilt often" and step % 100 == 20):
                opt_g = kind([first, second], 0.02)
            for player in (first, second, other):
                player.grad = player - 2 + 2 * torch.randn(20)
            opt_d.step()
            opt_g.step()
    assert monitor.verdict() == "healthy"
    assert {100, 300, 650} < set(curves["operator/norm_squared/generator"])


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda params: EAG(params, lipschitz=1), "1/lipschitz"),
        (MinimaxSOAP, "divide step_scale"),
        (torch.optim.Adam, "divide lr"),
    ],
)
def test_the_advice_is_in_the_optimizers_own_terms(make, words):
    monitor = Monitor(make([weight := torch.ones(2)]), Curves(dict))
    weight[0] = torch.nan
    assert words in monitor.summary()


def test_without_a_loss_or_samples_it_does_not_call_a_run_healthy():
    blind, told = steady_players(300), steady_players(300, lambda _: 1.3)
    assert blind.verdict() == told.verdict() == "healthy"
    assert "healthy" not in blind.summary().lower() and told.summary().startswith("Healthy")
    assert blind.summary().startswith("No fault found in the gradients")


def test_a_large_first_loss_is_not_that_of_guessing():
    assert steady_players(500, lambda share: 0.25 if share else 6.0).verdict() == "healthy"


@pytest.mark.parametrize(
    "losses, wanted",
    [
        ([0.16, 0.14] * 4, "hhhhhhhh"),
        ([0.14, 0.16] * 4, "dddddddd"),
        ([0.16, 0.14, 0.14, 0.14, 0.14, 0.16], "hhhhdd"),
        ([0.16, 0.05, 0.16, 0.5], "hddh"),
    ],
)
def test_a_verdict_holds_until_the_evidence_has_changed_much_or_for_long(losses, wanted):
    calm, hold, verdicts = steady_players(300)._evidence(), Hold(), ""
    for loss in losses:
        hold.end_cycle(evidence := calm._replace(loss=LossTrend(loss, 1.0)))
        verdicts += diagnose(hold.judged(evidence)).verdict[0]
    assert verdicts == wanted


def test_a_game_whose_gradient_keeps_falling_is_not_circling():
    assert noisy_game(0.03, 0, noise=0).verdict() == "circling"

    def damp(step, x, y):
        x.grad, y.grad = x.grad + 0.08 * x, y.grad + 0.08 * y

    assert noisy_game(0.03, 0, noise=0, change=damp).verdict() == "healthy"
