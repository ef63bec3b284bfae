"""Monitor in a log that is not its own."""

import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from torch_anchor import MinimaxAdam, Monitor


def watch(writer):
    weight = torch.ones(1)
    weight.grad, optimizer = torch.ones(1), MinimaxAdam([weight])
    with Monitor(optimizer, writer):
        optimizer.step()
    return weight


def layouts(folder):
    events = EventAccumulator(str(folder), {"tensors": 0}).Reload()
    return [e.tensor_proto.string_val[0] for e in events.Tensors("custom_scalars__config__")]


@pytest.mark.parametrize("how", ["before", "after", "in its folder", "in an earlier run"])
def test_the_users_charts_are_the_last_layout(how, tmp_path):
    with SummaryWriter(tmp_path) as writer:
        if how == "after":
            watch(writer)
        writer.add_custom_scalars({"Mine": {"FID": ["Multiline", ["fid"]]}})
        if how == "before":
            watch(writer)
        if how == "in its folder":
            writer.flush()
            watch(tmp_path)
    if how == "in an earlier run":
        with SummaryWriter(tmp_path) as writer:
            watch(writer)
    *ours, last = layouts(tmp_path)
    assert b"Mine" in last and len(ours) == (how == "after")


def test_lightnings_dummy_writer_is_taken(tmp_path, monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    assert watch(TensorBoardLogger(tmp_path).experiment) < 1
    assert not list(tmp_path.iterdir())
