"""The state that each rank keeps under FSDP2, and a resume on another number of ranks.

Run: python -m benchmarks.cost.sharded
"""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.multiprocessing.spawn import start_processes

from torch_anchor import MinimaxSOAP

WIDTHS = 67, 1024, 1024, 1024, 131, 1  # The last two layers have blocks that the ranks cut.
STEPS = 3  # on each number of ranks


def train(rank: int, ranks: int, first_step: int, last_step: int, folder: Path) -> None:
    """Go on from the folder's checkpoint, and write the next. Every rank has the same batches."""
    torch.set_num_threads(1)
    store = (folder / f"store{first_step}").as_uri()
    dist.init_process_group("gloo", store, rank=rank, world_size=ranks)
    torch.manual_seed(0)
    model = nn.Sequential(*map(nn.Linear, WIDTHS, WIDTHS[1:])).double()
    fully_shard(model, mesh=init_device_mesh("cpu", (ranks,)))
    optimizer = MinimaxSOAP(model.parameters(), player="discriminator")
    if first_step:
        weights, state = get_state_dict(model, optimizer)
        dcp.load({"model": weights, "optimizer": state}, checkpoint_id=folder / str(first_step))
        set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=state)
    for step in range(first_step, last_step):
        torch.manual_seed(step)
        optimizer.zero_grad()
        (loss := (model(torch.randn(128, WIDTHS[0]).double()) - 1).square().mean()).backward()
        optimizer.step()
    weights, state = get_state_dict(model, optimizer)
    dcp.save({"model": weights, "optimizer": state}, checkpoint_id=folder / str(last_step))
    tensors = [each for entry in optimizer.state.values() for each in entry.values()]
    own = sum(getattr(each, "to_local", each.detach)().nbytes for each in tensors)
    if rank == 0:  # It has the most rows.
        copies = own / sum(8 * param.numel() for param in model.parameters())
        (folder / "result").write_text(json.dumps([copies, loss.item()]))
    dist.destroy_process_group()


def on_ranks(ranks: int, first_step: int, last_step: int, folder: Path) -> list[float]:
    """Return the first rank's state, in copies of the whole model, and the last loss."""
    start_processes(train, (ranks, first_step, last_step, folder), ranks, start_method="fork")
    return json.loads((folder / "result").read_text())


def main(counts: Sequence[int] = (2, 4, 1)) -> tuple[dict[int, float], float]:
    copies = {}
    with tempfile.TemporaryDirectory() as resumed, tempfile.TemporaryDirectory() as whole:
        for at, ranks in enumerate(counts):
            copies[ranks], loss = on_ranks(ranks, at * STEPS, (at + 1) * STEPS, Path(resumed))
        gap = abs(loss / on_ranks(1, 0, len(counts) * STEPS, Path(whole))[1] - 1)
    print("| Ranks | A rank's state, in copies of the model |\n|---|--:|")
    for ranks in sorted(copies):
        print(f"| {ranks} | {copies[ranks]:.2f} |")
    print(f"\nAfter resumes on {counts} ranks, the loss is within {gap:.0e} of one process's.")
    return copies, gap


if __name__ == "__main__":
    main()
