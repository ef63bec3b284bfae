"""Bad options, and options outside the theory."""

import inspect
import math
import warnings

import pytest
import torch

from support import assert_same, every_class, snapshot, trained
from torch_anchor import EAG, FEG, AnchoredAdam, AnchoredExtraAdam, AnchoredPopov, TheoryWarning

NUMBERS = ["lr", "lipschitz", "c0", "condition_number", "eps", "weight_decay", "push"]
BAD = [
    *((name, value) for name in NUMBERS for value in (math.nan, math.inf, -1.0, "0.1", True)),
    *(("restart", value) for value in (0, -3, 2.5, True, "sometimes")),
    *(("betas", value) for value in ((0.5,), (0.5, 1.0), (math.nan, 0.9), 0.5)),
    *(("anchor_gradient", value) for value in ("stale", 1.5, None)),
    *((name, "yes") for name in ("anchor", "variant", "maximize", "amsgrad", "fused", "rho")),
    *((name, True) for name in ("capturable", "differentiable")),
    ("condition_number", 0.5),
    ("average_rate", 1.5),
    ("rho", math.nan),
    ("anchor", None),
]


def point():
    return [torch.zeros(2)]


@every_class
def test_every_bad_value_is_named_wherever_it_is_given(make):
    model, optimizer = trained(make, 1)
    before = snapshot(model, optimizer)
    for name, value in (pair for pair in BAD if pair[0] in optimizer.defaults):
        attempts = (
            lambda option: make(point(), **option),
            lambda option: make([{"params": point()}, {"params": point(), **option}]),
            lambda option: optimizer.add_param_group({"params": point(), **option}),
        )
        ascends = (name, value) == ("lr", -1.0) and "betas" in optimizer.defaults  # as in Adam
        for attempt in attempts[:1] if ascends else attempts:
            with pytest.raises(ValueError, match="Set it to") as error:
                attempt({name: value})
            assert f"{name}={value!r}" in str(error.value)
    assert_same(snapshot(model, optimizer), before)


@every_class
def test_an_unknown_name_lists_the_valid_ones(make):
    with pytest.raises(ValueError, match="'fixed', 'ascending', 'descending', 'average', 'none'"):
        make(point(), anchor="moving")
    with pytest.raises(TypeError, match="no option 'ancor'. Did you mean 'anchor'.*maximize"):
        make(point(), ancor="fixed")
    for key in ("ancor", "learning_rate", "maximise", "rho" if make.func is not FEG else "betas"):
        with pytest.raises(ValueError, match=f"no option '{key}'.*The options are lr"):
            make([{"params": point(), key: 0.1}])


@pytest.mark.parametrize("kind", [EAG, AnchoredPopov, FEG])
def test_a_constant_that_torch_computed_is_taken_as_a_number(kind):
    given, plain = (kind(point(), lipschitz=r) for r in (torch.tensor(3.0), 3.0))
    assert_same(plain.state_dict(), given.state_dict())
    assert type(given.param_groups[0]["lr"]) is float


@every_class
def test_a_group_may_carry_the_users_own_notes(make):
    notes = {"name": "head", "lr_scale": 0.5, "initial_lr": 0.1, "player": "x"}
    assert notes.items() <= make([{"params": point(), **notes}]).param_groups[0].items()


@every_class
def test_a_rate_that_turns_bad_later_is_refused_before_the_step(make):
    model, optimizer = trained(make, 3)
    rate, before = optimizer.param_groups[0]["lr"], snapshot(model, optimizer)
    optimizer.param_groups[0]["lr"] = math.nan
    with pytest.raises(ValueError, match="lr=nan"):
        optimizer.step()
    optimizer.param_groups[0]["lr"] = rate
    assert_same(snapshot(model, optimizer), before)


@pytest.mark.parametrize(
    "kind, options, message",
    [
        (EAG, {}, "Give the Lipschitz constant"),
        (FEG, {"lr": 0.0}, "use a scheduler"),
        (EAG, {"lr": 0.87, "lipschitz": 1}, "From lr=0.866 on"),
        (AnchoredPopov, {"lr": 0.22, "lipschitz": 2}, "From lr=0.2165 on"),
        (FEG, {"lipschitz": 1, "rho": -0.5}, "rho > -0.5"),
        (EAG, {"lr": 0.1, "anchor_gradient": 0.5}, "only AnchoredPopov"),
    ],
)
def test_settings_that_break_the_recurrence_are_refused(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(point(), **options)


@pytest.mark.parametrize(
    "kind, options, proven",
    [
        (EAG, {"lr": 0.8}, "lr < 0.75 "),
        (EAG, {"lr": 0.4, "condition_number": 4}, "lr < 0.375 "),
        (EAG, {"lr": 0.2, "variant": "C"}, "lr < 0.125 "),
        (AnchoredPopov, {"lr": 0.3}, "lr < 0.2887 "),
        (FEG, {"lr": 1.1}, "lr < 1 "),
        (EAG, {"anchor": "ascending", "c0": 7.0}, "c0 >= 11.87"),
        (FEG, {"anchor": "ascending", "c0": 5.0}, "c0 >= 5.181"),
    ],
)
def test_settings_outside_the_theory_warn_once_with_the_proven_range(kind, options, proven):
    with pytest.warns(TheoryWarning, match=proven) as caught:
        optimizer = kind([{"params": point()}, {"params": point()}], lipschitz=1, **options)
        optimizer.param_groups[0]["params"][0].grad = torch.ones(2)
        optimizer.step()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("kind", [EAG, AnchoredPopov, FEG])
@pytest.mark.parametrize("anchor", ["fixed", "ascending", "descending", "average", "none"])
def test_defaults_are_inside_the_theory(kind, anchor):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for options in ({"lr": 0.013}, {"lipschitz": 37.0, "condition_number": 7}):
            assert kind(point(), anchor=anchor, **options).param_groups[0]["c0"] > 0


@pytest.mark.parametrize("kind", [AnchoredAdam, AnchoredExtraAdam])
def test_the_adam_classes_take_adams_arguments_in_its_order(kind):
    theirs, ours = (inspect.signature(k).parameters.values() for k in (torch.optim.Adam, kind))
    assert [(p.name, p.kind) for p in ours][: len(theirs)] == [(p.name, p.kind) for p in theirs]
    for lr in (0.0, torch.tensor(0.01)):
        model, _ = trained(lambda params, lr=lr: kind(params, lr, foreach=True), 4)
        assert_same(*(trained(lambda p, x=x: kind(p, x), 4)[0][0].bias for x in (lr, float(lr))))
        assert model[0].bias.isfinite().all()
