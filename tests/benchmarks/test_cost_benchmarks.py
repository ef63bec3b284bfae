"""The cost benchmarks run. Their timings are not tested."""

import re
from itertools import count
from types import SimpleNamespace

import pytest
import torch

from benchmarks.cost import gpu_report, monitor, operations, sharded, soap, step


def test_the_step_benchmark_divides_our_time_by_the_others(capsys, monkeypatch):
    ticks = [0]

    def clock():
        ticks[0] += 1
        return ticks[0]

    class Slow(torch.optim.Adam):
        def step(self):
            ticks[0] += 1000

    monkeypatch.setattr(step, "time", SimpleNamespace(thread_time=clock))
    monkeypatch.setattr(step, "GRADIENTS", 2)
    monkeypatch.setitem(step.MODELS, "DCGAN", lambda: [(64,)] * 10)
    monkeypatch.setitem(step.OTHERS, "Adam", Slow)
    step.main(["--models", "DCGAN", "--rounds", "1", "--threads", "1"])
    ratios = dict(re.findall(r"\| (.+ / .+) \| ([\d.]+) \|", capsys.readouterr().out))
    assert list(ratios) == [f"{ours} / {other}" for ours, other in step.PAIRS]
    assert float(ratios["AnchoredAdam / Adam"]) == 0 < float(ratios["AnchoredAdam / fused Adam"])


@pytest.mark.parametrize(
    "name, buffers", [("AnchoredAdam", 3), ("AnchoredExtraAdam", 4), ("EAG", 2)]
)
def test_the_state_is_what_the_docs_list(name, buffers):
    state, temporaries = step.memory(step.OURS[name], [(1024, 1024)], torch.float32)
    assert state == pytest.approx(buffers, abs=1e-3) and temporaries < 0.01


def test_minimax_adam_keeps_four_copies_and_a_little():
    state, temporaries = step.memory(step.MinimaxAdam, [(4096, 1024)], torch.float32)
    assert 4 < state < 4.01 and temporaries < 0.3


def test_minimax_soap_keeps_three_copies_and_its_bases():
    state, temporaries = step.memory(soap.aged, [(4096, 1024)], torch.float32)
    assert state == pytest.approx(3 + 2 * 64 * (1 / 4096 + 1 / 1024), abs=1e-3)
    assert temporaries < 0.4


def test_the_soap_benchmark_measures_every_figure(monkeypatch):
    monkeypatch.setattr(soap, "PERIOD", 2)
    figures = soap.main(["--quick"])
    assert len(figures) == 11 and all(0 < figure < 100 for figure in figures.values())


def test_the_memory_measure_sees_adams_temporaries():
    assert step.memory(torch.optim.Adam, [(1024, 1024)], torch.float32)[1] >= 1


def test_the_monitor_benchmark_times_the_hooks_of_both_players(capsys, monkeypatch):
    ticks = count()  # Each of the eight hooks takes one tick, of the 17 that pass.
    clocks = SimpleNamespace(thread_time=ticks.__next__, process_time=iter([0, 20]).__next__)
    monkeypatch.setattr(monitor, "time", clocks)
    monkeypatch.setattr(monitor, "WINDOW", 2)
    monitor.main(["--rounds", "1"])
    assert "Its hooks take 40.00%, and writing 15.00%" in capsys.readouterr().out


def test_the_count_sees_each_sweep_once():
    x, y = torch.ones(2, 100)
    with operations.Calls() as calls:
        x.addcmul_(y, torch.ones(1).expand(100))  # three sweeps, and two numbers
        torch._foreach_copy_([y], [x])  # two
    assert calls.traffic == 4 * (5 * 100 + 2) and len(calls.calls) == 3


def test_the_manual_has_the_counts_of_the_dcgan():
    page = (gpu_report.ROOT / "docs/results/cost.md").read_text()
    for name, figure in operations.in_steps(operations.GANS["DCGAN"]()).items():
        assert f"| {name} | {figure:,.0f} |" in page


def test_the_gpu_report_times_the_kinds_of_step_that_it_names():
    for age, factorises in ((gpu_report.ORDINARY, False), (gpu_report.REFRESHING, True)):
        prepare, step = gpu_report.ours([gpu_report.parameters([(8, 8)])], age)
        prepare()
        with operations.Calls() as calls:
            step()
        assert bool(calls.named(operations.FACTORISATION)) == factorises


def test_a_timing_that_fails_costs_no_other(capsys):
    gpu_report.print_timings({"tiny": [[(8, 8)]]}, ["captured", "fused Adam", "ordinary"], "cpu")
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()]
    assert "Error" in rows[0][2] and all(float(row[2]) > 0 for row in rows[1:]) and len(rows) == 3


def test_the_gpu_report_has_the_status_of_the_tests(monkeypatch, tmp_path, capfd):
    (tests := tmp_path / "test_device.py").write_text(
        "import pytest\n@pytest.mark.parametrize('d', ['cpu'])\ndef test_it(d): assert d != 'cpu'"
    )
    monkeypatch.setattr(gpu_report, "TESTS", [str(tests)])
    assert gpu_report.main(["--device", "cpu", "--models", "DCGAN", "--ways", "fused Adam"]) == 1
    printed = capfd.readouterr().out
    assert printed.index("| DCGAN | fused Adam |") < printed.index("1 failed")


def test_the_state_shrinks_with_the_ranks_and_resumes_on_any_number(monkeypatch):
    monkeypatch.setattr(sharded, "WIDTHS", (67, 512, 512, 131, 1))
    copies, gap = sharded.main((3, 1))
    assert copies[3] < 0.5 * copies[1] and gap < 1e-8


def test_the_gpu_report_says_when_there_is_no_gpu(monkeypatch, capsys):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: None)
    with pytest.raises(SystemExit):
        gpu_report.main([])
    assert "found no GPU" in capsys.readouterr().err
