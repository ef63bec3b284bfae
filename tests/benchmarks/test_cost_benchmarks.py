"""The cost benchmarks run. Their timings are not tested."""

import re
from functools import partial
from itertools import count
from types import SimpleNamespace

import pytest
import torch

from benchmarks.cost import gpu_report, monitor, operations, soap, step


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
    assert len(figures) == 8 and all(0 < figure < 100 for figure in figures.values())


def test_the_memory_measure_sees_adams_temporaries():
    assert step.memory(torch.optim.Adam, [(1024, 1024)], torch.float32)[1] >= 1


def test_the_monitor_benchmark_times_the_hooks_of_both_players(capsys, monkeypatch):
    ticks = count()  # Each of the eight hooks takes one tick, of the 17 that pass.
    clocks = SimpleNamespace(thread_time=ticks.__next__, process_time=iter([0, 20]).__next__)
    monkeypatch.setattr(monitor, "time", clocks)
    monkeypatch.setattr(monitor, "WINDOW", 2)
    monitor.main(["--rounds", "1"])
    assert "Its hooks take 40.00%, and writing 15.00%" in capsys.readouterr().out


def test_the_count_sees_reads_and_the_heavier_steps(monkeypatch):
    monkeypatch.setattr(operations, "STEPS", 7)
    counts, reads = operations.count(operations.OPTIMIZERS["MinimaxSOAP"], [(8,)])
    assert reads == 0 and len(set(counts)) == 2 and counts.count(max(counts)) == 1

    class Reading(torch.optim.SGD):
        def step(self):
            self.param_groups[0]["params"][0].grad.sum().item()

    assert operations.count(partial(Reading, lr=0.1), [(8, 8)]) == ([2] * 7, 7)


def test_the_gpu_report_has_the_tests_and_the_costs(monkeypatch, capsys):
    monkeypatch.setattr(soap, "PERIOD", 2)
    monkeypatch.setattr(soap, "PEERS_PERIOD", 2)
    monkeypatch.setattr(gpu_report, "run_tests", lambda device: f"3 passed on {device}")
    monkeypatch.setattr(gpu_report, "SOAP", None)  # a measurement that fails
    gpu_report.main(["--device", "cpu", "--quick"])
    cells = dict(re.findall(r"\| (.+) \| (.+) \|", capsys.readouterr().out))
    assert cells["Device tests"] == "3 passed on cpu"
    assert float(cells["A step on ResNet-18, over fused Adam's"]) > 0
    assert "TypeError" in cells["A step on ResNet-18, over pytorch-optimizer's SOAP"]


def test_the_gpu_report_says_when_there_is_no_gpu(monkeypatch, capsys):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: None)
    with pytest.raises(SystemExit):
        gpu_report.main([])
    assert "found no GPU" in capsys.readouterr().err
