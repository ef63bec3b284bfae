"""The jobs of test_distributed.py. Each runs on two ranks, and alone on the joined batch."""

import gc
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.algorithms.join import Join
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import CPUOffloadPolicy, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Shard, distribute_tensor
from torch.distributed.tensor.debug import CommDebugMode
from torch.nn.parallel import DistributedDataParallel

from support import EVERYTHING, batch, gan_losses, loss_on, network, players, train
from torch_anchor import (
    AnchoredOptimizer,
    MinimaxSOAP,
    Monitor,
    SaddleOperator,
    averaged_state_dict,
)
from torch_anchor._soap.qr import q_factor
from torch_anchor._soap.rule import SAMPLES, is_due

STEPS, SAVED_AT = 31, 7
# An optimizer sees only gradients, so a few are enough to try a game with one loss.
GAMES = [(name, False) for name in EVERYTHING]
GAMES += [(name, True) for name in ("EAG", "FEG-untuned", "MinimaxSOAP")]
DEVICE = "cuda" if torch.cuda.device_count() >= 2 else "cpu"


def share(inputs):
    inputs = inputs.to(DEVICE)
    return inputs.chunk(2)[dist.get_rank()] if dist.is_initialized() else inputs


def train_on_shares(model, optimizer, indices):
    for index in indices:
        optimizer.zero_grad()
        loss_on(model, share(batch(index // 12))).backward()
        optimizer.step()


def wrap(model, stack):
    model.to(DEVICE)
    if stack != "fsdp":
        return DistributedDataParallel(model) if stack else model
    mesh = init_device_mesh(DEVICE, (2,))
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


def build(make, groups, stack):
    if stack == "zero":
        return ZeroRedundancyOptimizer(groups, make.func, **make.keywords)
    return make(groups)


def whole(*models):
    for model in models:
        getattr(model, "reshard", lambda: None)()
    params = [param.detach() for model in models for param in model.parameters()]
    return [(p.full_tensor() if hasattr(p, "full_tensor") else p).cpu().clone() for p in params]


class Log(list):
    def add_scalar(self, tag, value, step):
        self.append((f"{tag} at {step}", value))


def loop(make, stack, folder, resume=False):
    """An ordinary loop, with a checkpoint on the way."""
    model = wrap(network(torch.float64, seed=int(resume)), stack)
    params = list(model.parameters())
    # Under ZeRO the last group is empty on one rank.
    optimizer = build(make, [{"params": params[:3]}, {"params": params[3:]}], stack)
    if resume:
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        dcp.load(state, checkpoint_id=folder)
        set_state_dict(
            model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
        )
    inner, log = getattr(optimizer, "optim", optimizer), Log()
    is_anchored = isinstance(inner, AnchoredOptimizer)
    Monitor(optimizer, log, every=3)
    for index in range(SAVED_AT if resume else 0, STEPS):
        if index == SAVED_AT and stack in ("ddp", "fsdp"):
            model_state, optimizer_state = get_state_dict(model, optimizer)
            dcp.save({"model": model_state, "optimizer": optimizer_state}, checkpoint_id=folder)
        if index == SAVED_AT and stack == "zero":
            for rank in range(2):
                optimizer.consolidate_state_dict(to=rank)
                if rank == dist.get_rank():
                    torch.save(optimizer.state_dict(), path := f"{folder}{rank}.pt")
            optimizer = build(make, [{"params": params[:3]}, {"params": params[3:]}], stack)
            optimizer.load_state_dict(torch.load(path, weights_only=True))
            inner = optimizer.optim
            Monitor(optimizer, log, every=3, name="reloaded")
        if index == STEPS - 6 and is_anchored:
            inner.restart()
        train_on_shares(model, optimizer, [index])
    if not is_anchored:
        return averaged(model, inner, stack), dict(log)
    result = {"restarts": inner.param_groups[1]["restarts"]}
    for block in ("at_iterate", "at_anchor"):
        with getattr(inner, block)(), torch.no_grad():
            result[block] = [model(batch(0).to(DEVICE, torch.float64)).cpu(), *whole(model)]
    return result | {"weights": whole(model)}, dict(log)


def averaged(model, optimizer, stack):
    result = {"steps": [group["iteration"] for group in optimizer.param_groups]}
    exported = averaged_state_dict(model, optimizer).values()
    result["exported"] = [
        (t.full_tensor() if hasattr(t, "to_local") else t).cpu() for t in exported
    ]
    for mode in ("eval", "train"):
        getattr(optimizer, mode)()
        with torch.no_grad():
            result[mode] = [model(batch(0).to(DEVICE, torch.float64)).cpu(), *whole(model)]
    torch.testing.assert_close(result["exported"], result["eval"][1:], rtol=0, atol=0)
    if stack not in ("fsdp", "zero") or dist.get_rank() == 1:  # the other rank must hear of it
        torch.autograd.graph.increment_version(next(model.parameters()))
    optimizer.eval()
    return result | {"written": whole(model)}


def joint(make, stack, zero_sum):
    """The joint step, with a loss that turns bad on one rank only."""
    pair = [wrap(player, stack) for player in players(torch.float64)]
    game = SaddleOperator(*pair, zero_sum=zero_sum)
    optimizer = build(make, game.param_groups(), stack)

    def closure(index=0):
        return gan_losses(*pair, share(batch(index)), zero_sum)

    def spoiled():
        factor = torch.nan if not stack or dist.get_rank() == 1 else 1.0
        return closure() * factor if zero_sum else (closure()[0], closure()[1] * factor)

    result = {"refused": 0}
    for index in range(6):
        game.step(optimizer, lambda index=index: closure(index))
        if index == 2:
            try:
                game.step(optimizer, spoiled)
            except FloatingPointError as error:
                result["refused"] += "discriminator" in str(error)
    result["norm"], result["operator"] = game.norm_squared(closure), game.operator(closure).cpu()
    return result | {"weights": whole(*pair)}


def with_another_factorisation(stack):
    """On one rank QR comes out a little different, as it may on another device."""
    noise = 1e-3 * dist.get_rank()
    with mock.patch("torch_anchor._soap.rule.q_factor", lambda x: q_factor(x + noise * x.flip(1))):
        model = wrap(network(torch.float64), stack)
        optimizer = EVERYTHING["MinimaxSOAP"](model.parameters())
        optimizer.process_group = getattr(model, "process_group", None)
        train_on_shares(model, optimizer, range(STEPS))
    return whole(model)


def offloaded():
    """Only with two GPUs do the shards lie on another device than the mesh."""
    model = network(torch.float64).to(DEVICE)
    if dist.is_initialized():
        policy = CPUOffloadPolicy(pin_memory=False)
        fully_shard(model, mesh=init_device_mesh(DEVICE, (2,)), offload_policy=policy)
    optimizer = EVERYTHING["MinimaxSOAP"](model.parameters())
    train_on_shares(model, optimizer, range(STEPS))
    optimizer.eval()
    return whole(model)


# On two ranks: whole blocks, a block that is cut, padding, a rank without a row, and a thin table.
SHAPES = [(128, 128), (256, 8, 3, 3), (64, 70, 2), (131, 20), (1, 80, 3), (301, 4), (9,)]


def layers_alone(placement=None, shapes=SHAPES):
    """Return the weights, this rank's share of each variance, and what an ordinary step sent."""
    mesh = placement and init_device_mesh(DEVICE, (2,))

    def drawn(shape):
        whole = torch.randn(shape, dtype=torch.float64).to(DEVICE)
        cut = placement if len(shape) > 1 else Shard(0)
        return distribute_tensor(whole, mesh, [cut]) if placement else whole

    torch.manual_seed(0)
    model = nn.ParameterList(map(drawn, shapes))
    optimizer = MinimaxSOAP(model.parameters(), player="discriminator", optimism=0.5, amsgrad=True)
    sent = set()
    for step in range(1, 48):
        for param in model:
            param.grad = drawn(param.shape)
        with CommDebugMode() if not is_due(step, SAMPLES) else nullcontext() as mode:
            optimizer.step()
        sent |= set(map(str, mode.get_comm_counts())) if mode else set()
    variances = [optimizer.state[param]["variance"] for param in model]
    shares = [getattr(v, "to_local", v.detach)().numel() / v.numel() for v in variances]
    optimizer.eval().train()
    return whole(model), shares, sent


def ranks_that_part_ways(rank):
    """A late Join, then each rank's own layer, then one rank alone. Return the joined weights."""
    model = wrap(network(torch.float64), "ddp")
    optimizer = MinimaxSOAP(model.parameters())
    train(model, optimizer, 2, start=100 * rank)
    with Join([model]):
        train(model, optimizer, 2 + 8 * rank, start=100 * rank)
    joined = whole(model)
    train(model, MinimaxSOAP(model.module[2 * rank].parameters()), 4)
    train(model.module, optimizer, 8 * rank)
    dist.barrier()
    return joined


def main(rank, folder):
    gc.freeze()
    torch.set_num_threads(1)
    if DEVICE == "cuda":
        torch.cuda.set_device(rank)
    backend = "cpu:gloo,cuda:nccl" if DEVICE == "cuda" else "gloo"
    dist.init_process_group(backend, (folder / "store").as_uri(), rank=rank, world_size=2)
    results = {}
    for stack in ("ddp", "fsdp", "zero"):
        for name, make in EVERYTHING.items():
            results[name, stack] = loop(make, stack, folder / f"{name}-{stack}")
        for name, zero_sum in GAMES:
            results[name, stack, zero_sum] = joint(EVERYTHING[name], stack, zero_sum)
    for stack in ("ddp", "fsdp"):
        results["another factorisation", stack] = with_another_factorisation(stack)
    results["by rows"], results["by columns"] = layers_alone(Shard(0)), layers_alone(Shard(1))
    results["whole blocks"] = layers_alone(Shard(0), SHAPES[:2])
    results["offloaded"] = offloaded()
    results["parting"] = ranks_that_part_ways(rank) if DEVICE == "cpu" else []
    Monitor(torch.optim.SGD(nn.Linear(1, 1).parameters()), folder / f"log{rank}").close()
    torch.save(results, folder / f"rank{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
