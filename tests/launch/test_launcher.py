"""`python -m torch_anchor`, on scripts that know nothing of it."""

import os
import subprocess
import sys
import textwrap

import pytest
import torch
from test_replace_adam import tags

from torch_anchor._launch import command

SURROUNDINGS = """
import sys
print(__name__, __file__, __spec__ and __spec__.name, sys.argv, sys.path, sys.flags)
print("torch" in sys.modules, getattr(sys.modules.get("sitecustomize"), "MARK", None), input())
sys.exit(7)
"""

TRAINER = """
import sys, torch
from torch.optim import AdamW

def fit(*_):
    model = torch.nn.Linear(2, 1)
    optimizer = AdamW(model.parameters())
    for _ in range(3):
        model(torch.ones(2)).backward()
        optimizer.step()
    print(type(optimizer).__name__, isinstance(optimizer, torch.optim.Adam), flush=True)
    return optimizer
"""


@pytest.fixture
def python(tmp_path):
    def run(*arguments, **files):
        for name, text in files.items():
            (path := tmp_path / f"{name.replace('__', '/')}.py").parent.mkdir(exist_ok=True)
            path.write_text(textwrap.dedent(text))
        paths = [str(tmp_path / "site"), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "TMPDIR": str(tmp_path)}
        options = {"capture_output": True, "text": True, "input": "typed\n", "timeout": 240}
        result = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, **options
        )
        assert not list(tmp_path.glob("torch_anchor-*"))
        return result

    return run


@pytest.mark.parametrize("target", [["my code/train.py"], ["-m", "codes.train"]])
def test_the_script_sees_what_plain_python_gives_it(python, target):
    arguments = [*target, "--monitor", "-m", "--", "a b", "-h"]
    files = {"my code__train": SURROUNDINGS, "codes__train": SURROUNDINGS}
    plain = python("-b", *arguments, site__sitecustomize="MARK = 'mine'", **files)
    launched = python("-bm", "torch_anchor", *arguments)
    assert (launched.stdout, launched.returncode) == (plain.stdout, 7)
    assert launched.stdout.endswith("False mine typed\n")
    assert launched.stderr.endswith("Replaced nothing: no process built a torch optimizer.\n")


def test_a_script_that_fails_is_reported_on_and_leaves_adams_checkpoint(python, tmp_path):
    script = TRAINER + "torch.save(fit().state_dict(), 'saved.pt')\nraise KeyError('late')"
    flags = "--optimizer", "adam", "--monitor", "log"
    result = python("-m", "torch_anchor", *flags, "train.py", train=script)
    assert (result.stdout, result.returncode) == ("MinimaxAdamW True\n", 1)
    assert "Replaced AdamW with MinimaxAdamW (2 tensors, train.py:7)" in result.stderr
    assert "KeyError: 'late'" in result.stderr and result.stderr.count('File "') == 1
    assert "took 3 steps.\n" in result.stderr
    assert "step/size" in tags(tmp_path / "log")
    adam = torch.optim.AdamW(torch.nn.Linear(2, 1).parameters())
    adam.load_state_dict(torch.load(tmp_path / "saved.pt"))
    assert adam.state_dict()["state"][0]["step"] == 3


def test_adam_can_stay_for_a_run_to_compare_with(python, tmp_path):
    script = "import torch_anchor, os\nos.chdir('..')" + TRAINER + "fit()"
    result = python("-m", "torch_anchor", "--keep-adam", "--monitor=log", "train.py", train=script)
    assert result.stdout == "AdamW True\n" and "Replaced" not in result.stderr
    assert "step/size" in tags(tmp_path / "log") and "[Monitor] Too short" in result.stderr


def test_workers_of_every_kind_are_reached_and_report(python):
    workers = """
if __name__ == "__main__":
    for method in ("spawn", "fork"):
        torch.multiprocessing.start_processes(fit, start_method=method)
"""
    result = python("-m", "torch_anchor", "train.py", train=TRAINER + workers)
    assert (result.stdout, result.returncode) == ("MinimaxSOAP False\n" * 2, 0)
    assert result.stderr.count("took 3 steps") == 2 and "nothing" not in result.stderr


@pytest.mark.parametrize("is_outside", [False, True], ids=["under torchrun", "around torchrun"])
def test_torchrun(python, is_outside, tmp_path):
    script = """
    import torch, torch.distributed as dist
    from torch.distributed.optim import ZeroRedundancyOptimizer
    dist.init_process_group("gloo")
    generator = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(2, 1))
    zero = ZeroRedundancyOptimizer(generator.parameters(), torch.optim.Adam)
    for _ in range(3):
        generator(torch.randn(2)).backward()
        zero.step()
    if dist.get_rank() == 0:
        torch.save(generator.state_dict(), "g.pt")
    dist.barrier()
    dist.destroy_process_group()
    """
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    torchrun += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    ours = ["-m", "torch_anchor", "--monitor", "log", "--save-average"]
    # Without the two dashes, torchrun takes --monitor for an abbreviation of an option of its own.
    both = ours + torchrun if is_outside else [*torchrun, "-m", "--", *ours[1:]]
    result = python(*both, "train.py", train=script)
    assert result.returncode == 0, result.stderr
    for rank in range(2):
        assert f"rank {rank}] Replaced Adam with MinimaxSOAP (generator, 2 t" in result.stderr
    assert result.stderr.count("took 3 steps") == 2 and "] Left " not in result.stderr
    assert "spread over the ranks" in result.stderr
    assert len(list((tmp_path / "log").iterdir())) == 1 and "step/size" in tags(tmp_path / "log")


@pytest.mark.parametrize(
    "arguments, message",
    [
        ([], "nothing to run"),
        (["missing.py"], "found no script at"),
        (["python", __file__], "without 'python'"),
        (["-m", "json.missing"], "found no module 'json.missing'"),
        (["-m", "train.py"], "a path without -m"),
        (["--monitr", "log", __file__], "unrecognized arguments: --monitr"),
        (["--monitor", __file__], "nothing to run"),
        (["--monitor", __file__, __file__], "is no folder"),
        (["--average-folder", ".", __file__], "a folder of their own"),
    ],
)
def test_a_wrong_path_or_option_runs_nothing(arguments, message, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["torch_anchor", *arguments])
    monkeypatch.setattr(os, "execv", lambda *_: pytest.fail("it ran"))
    with pytest.raises(SystemExit, match="2"):
        command.main()
    assert message in capsys.readouterr().err


def test_threads_that_begin_together_are_all_reached(python):
    pool = "from concurrent.futures import ThreadPoolExecutor as Pool\n[*Pool(4).map(fit, [0] * 4)]"
    result = python("-m", "torch_anchor", "train.py", train=TRAINER + pool)
    assert result.stdout.count("MinimaxSOAP") == 4 and "--save-average" in result.stderr


def test_an_unedited_script_samples_from_the_averaged_twin(python, tmp_path):
    network = """
    from torch import nn

    def mlp(outputs):
        return nn.Sequential(nn.Linear(2, 16), nn.ReLU(), nn.Linear(16, outputs))
    """
    train = """
    import os, torch
    from torch.nn.functional import softplus
    from network import mlp

    def fit(netG, judge):
        opt_g, opt_d = (torch.optim.RMSprop(net.parameters(), 5e-5) for net in (netG, judge))
        for _ in range(300):
            real, fake = 3 + 0.1 * torch.randn(32, 2), netG(torch.randn(32, 2))
            opt_d.zero_grad()
            (softplus(-judge(real)) + softplus(judge(fake.detach()))).mean().backward()
            opt_d.step()
            opt_g.zero_grad()
            softplus(-judge(fake)).mean().backward()
            opt_g.step()

    torch.manual_seed(0)
    fit(netG := mlp(2), mlp(1))
    torch.save({"model": {k: v.cpu().clone() for k, v in netG.state_dict().items()}}, "g.tmp")
    os.replace("g.tmp", "g.pt")
    """
    sample = """
    import sys, torch
    from network import mlp

    generator = mlp(2)
    for file in sys.argv[1:]:
        generator.load_state_dict(torch.load(file)["model"])
        torch.manual_seed(0)
        print((generator(torch.randn(500, 2)) - 3).norm(dim=1).mean().item())
    """
    flags = "--optimizer", "soap", "--save-average", "--discriminator", "judge"
    result = python("-m", "torch_anchor", *flags, "train.py", train=train, network=network)
    assert "generator, to judge by the name" in result.stderr, result.stderr
    assert "discriminator, as you have said" in result.stderr
    assert all(line.startswith("[torch_anchor]") for line in result.stderr.splitlines())
    assert {file.name for file in tmp_path.glob("g*")} == {"g.pt"}
    drawn = python("sample.py", "g.pt", ".averaged/g.pt", sample=sample)
    last, averaged = map(float, drawn.stdout.split())
    assert averaged != last and averaged < 0.5
