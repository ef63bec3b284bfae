"""Runs the device tests and the cost benchmark on CUDA or MPS, and prints a table to send us.

Run: make gpu-report
"""

import argparse
import platform
import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch
from pytorch_optimizer import SOAP

from torch_anchor import MinimaxAdam

from . import soap
from .models import MODELS
from .step import OTHERS

ROOT = Path(__file__).parents[2]


def run_tests(device: str) -> str:
    """Run the tests that have the device among their parameters, and return pytest's summary."""
    selection = " or ".join(f"{a}{device}{b}" for a in "[-" for b in "]-")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-k", selection]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    print(output.stdout + output.stderr)
    return output.stdout.strip().rpartition("\n")[2]


def costs(device: str, quick: bool) -> dict[str, Callable[[], float]]:
    resnet = MODELS["ResNet-18"]()[: 4 if quick else None]
    peers = {
        "fused Adam's": OTHERS["fused Adam"],
        "MinimaxAdam's": MinimaxAdam,
        "pytorch-optimizer's SOAP": SOAP,
    }
    width, batch = (4, 2) if quick else (64, 64)
    passes = partial(soap.over_the_passes, width, batch, device)
    return {"Both steps, over the passes of the DCGAN": passes} | {
        f"A step on ResNet-18, over {name}": partial(soap.over_a_peer, make, resnet, device)
        for name, make in peers.items()
    }


def measured(measure: Callable[[], float]) -> str:
    """A failure is worth reporting too, and must not cost the other rows."""
    try:
        measure()  # the first call of each kernel loads it
        return f"{measure():.3f}"
    except Exception as error:
        return repr(error)[:200]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    found = torch.accelerator.current_accelerator(check_available=True)
    parser.add_argument("--device", choices=("cuda", "mps", "cpu"), default=found and found.type)
    parser.add_argument("--quick", action="store_true", help="tiny models, to check the code")
    args = parser.parse_args(argv)
    if args.device is None:
        parser.error(
            f"torch {torch.__version__} found no GPU. Install a build for CUDA or MPS, or pass "
            "--device cpu to check the code."
        )
    torch.set_num_threads(1)
    rows = {
        "Device": torch.cuda.get_device_name() if args.device == "cuda" else args.device,
        "System": f"{platform.platform()}, torch {torch.__version__}",
        "Device tests": run_tests(args.device),
    }
    rows |= {name: measured(measure) for name, measure in costs(args.device, args.quick).items()}
    print("| MinimaxSOAP | |\n|---|---|")
    for name, cell in rows.items():
        print(f"| {name} | {cell} |")


if __name__ == "__main__":
    main()
