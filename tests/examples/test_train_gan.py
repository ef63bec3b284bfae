"""The GAN examples, run as a user runs them, on tiny networks."""

import os
import runpy
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import sample_gan
import torch
import train_gan
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from support import STORED
from trainer import checkpoints, preparation
from trainer.images.data import checksum, load_images, to_unit_range
from trainer.loop import OPTIMIZERS
from trainer.model import LOSSES, NOISE_SIZE, discriminator_loss, generator_loss, make_generator
from trainer.samples import pixel_frechet_distance

SCRIPT = Path(train_gan.__file__)
PATHS = [str(SCRIPT.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
WITH_EXAMPLES = os.environ | {"PYTHONPATH": os.pathsep.join(PATHS)}
RELEASE_1 = STORED / "runs.v1"
RELEASE_2 = RELEASE_1.with_name("runs.v2")
TINY = "--data photos --size 8 --width 2 --batch-size 6 --device cpu"
posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    """A fresh working folder with five photos, fewer than a batch."""
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    for index in range(5):
        Image.new("RGB", (9 + index, 12), (50 * index, 90, 20)).save(f"photos/{index}.png")


def run(flags):
    train_gan.main(f"{TINY} {flags}".split())


def saved(folder):
    return torch.load(Path(folder, "checkpoint.pt"), weights_only=True)


def assert_same_run(first, second, tolerance=0.0):
    def numbers(checkpoint):
        states = [optimizer["state"] for optimizer in checkpoint["optimizers"].values()]
        keys = "step", "generator", "discriminator", "sampler", "random_state"
        return [*states, *(checkpoint[key] for key in keys)]

    torch.testing.assert_close(
        numbers(saved(first)), numbers(saved(second)), rtol=tolerance, atol=tolerance
    )


def curves(folder):
    return EventAccumulator(str(folder)).Reload()


def at_step(monkeypatch, number, action):
    """Call action(gan) in the middle of a run."""
    original, calls = train_gan.Gan.alternating_step, iter(range(1, 10**6))

    def step(gan, batch):
        if next(calls) == number:
            action(gan)
        return original(gan, batch)

    monkeypatch.setattr(train_gan.Gan, "alternating_step", step)


@pytest.mark.parametrize(
    "flags",
    [
        "--optimizer anchored-adam --loss r1",
        "--optimizer minimax-adam",
        "--optimizer anchored-adam",
        "--loss non-saturating",
        "--loss hinge",
        "--loss wgan-gp",
        "--loop joint --optimizer anchored-extra-adam",
    ],
)
def test_each_loss_and_loop_learns_the_digits(flags):
    train_gan.main(f"--width 16 --batch-size 32 --steps 400 --out run {flags}".split())
    generator = make_generator(channels=1, size=8, width=16).requires_grad_(False)
    generator.load_state_dict(saved("run")["sampler"])
    real = to_unit_range(load_images("digits", 8))
    distance = pixel_frechet_distance(generator(torch.randn(2048, NOISE_SIZE)), real)
    # The average digit is the best that a generator collapsed to one image can do.
    assert distance < pixel_frechet_distance(real.mean(0, keepdim=True), real) / 2
    (logged,) = curves("run").Scalars("pixel_frechet_distance/average")
    assert logged.value == pytest.approx(distance, rel=0.1)


def test_losses_by_hand():
    def discriminator(images):  # Its slope has norm 3.
        return 3 * images.flatten(1)

    real, fake = torch.full((2, 1, 1, 1), 0.5), torch.full((2, 1, 1, 1), -0.25)
    log_sigmoid = torch.tensor([1.5, 0.75, -0.75]).sigmoid().log().tolist()
    expected = {
        "non-saturating": (-log_sigmoid[2], -log_sigmoid[0] - log_sigmoid[1]),
        "hinge": (0.75, 0.25),
        "wgan-gp": (0.75, -0.75 - 1.5 + 10 * (3 - 1) ** 2),
        "r1": (-log_sigmoid[2], -log_sigmoid[0] - log_sigmoid[1] + 4 / 2 * 3**2),
    }
    for loss in LOSSES:
        loss_g = generator_loss(loss, discriminator, fake)
        loss_d = discriminator_loss(loss, discriminator, real, fake, torch.rand(2), r1_weight=4)
        assert (loss_g.item(), loss_d.item()) == pytest.approx(expected[loss])


def test_pixel_frechet_distance_of_shifted_and_scaled_images():
    images = torch.randn(200, 1, 8, 8, generator=torch.Generator().manual_seed(0)).double()
    assert pixel_frechet_distance(images + 0.5, images) == pytest.approx(64 * 0.25)
    assert pixel_frechet_distance(3 * images, images) == pytest.approx(
        4 * images.square().sum() / 200
    )


def test_a_run_leaves_a_picture_and_curves_and_the_next_run_leaves_them_alone():
    run("--steps 20 --size 16")
    first = Path("runs/photos-minimax-soap-1")
    files = {path: path.read_bytes() for path in first.iterdir()}
    assert Image.open(first / "samples.png").width > 800
    tags = curves(first).Tags()
    assert tags["images"] == ["samples"]
    assert {"loss/generator", "pixel_frechet_distance/iterate"} <= set(tags["scalars"])
    assert sum("operator/norm_squared" in tag for tag in tags["scalars"]) >= 2

    run("--steps 1")
    with pytest.raises(SystemExit, match="would be overwritten"):
        run(f"--steps 1 --out {first}")
    with pytest.raises(SystemExit, match="would be overwritten"):
        run(f"--steps 2 --resume runs/photos-minimax-soap-2 --out {first}")
    train_gan.main(["--resume", "--steps", "2"])
    assert saved("runs/photos-minimax-soap-2")["step"] == 2
    assert {path: path.read_bytes() for path in first.iterdir()} == files


@pytest.mark.parametrize("loop", ["alternating", "joint"])
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_resuming_continues_bit_for_bit(optimizer, loop):
    flags = f"--optimizer {optimizer} --loop {loop} --loss wgan-gp"
    run(f"{flags} --steps 6 --out whole")
    run(f"{flags} --steps 3 --out parts")  # Odd: between the phases of a two-phase optimizer.
    train_gan.main(["--resume", "parts", "--steps", "6", "--device", "cpu"])
    assert_same_run("whole", "parts")


@pytest.mark.parametrize(
    ("optimizer", "flag"),
    [
        ("anchored-adam", "--anchor none"),
        ("anchored-adam", "--anchor descending"),
        ("anchored-adam", "--lr 0.01"),
        ("minimax-soap", "--lr 0.01"),
        ("minimax-soap", "--seed 1"),
    ],
)
def test_flags_reach_the_training(optimizer, flag):
    run(f"--optimizer {optimizer} --steps 3 --out plain")
    run(f"--optimizer {optimizer} --steps 3 --out changed {flag}")
    assert not torch.equal(*(saved(name)["generator"]["0.weight"] for name in ["plain", "changed"]))


@pytest.mark.parametrize(("flag", "expected"), [("", []), ("--threads 3", [3])])
def test_the_number_of_threads_is_set_only_if_asked_for(monkeypatch, flag, expected):
    asked = []
    monkeypatch.setattr(torch, "set_num_threads", asked.append)
    run(f"--steps 1 {flag}")
    assert asked == expected


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_finishes_the_step_and_saves(monkeypatch, capsys, number):
    run("--steps 5 --out whole")
    handler = signal.getsignal(number)
    at_step(monkeypatch, 3, lambda gan: signal.raise_signal(number))
    with pytest.raises(SystemExit) as stopped:
        run("--steps 5 --out parts")
    assert stopped.value.code == 128 + number and saved("parts")["step"] == 3
    assert "--resume parts" in capsys.readouterr().out
    assert signal.getsignal(number) == handler
    run("--resume parts/checkpoint.pt")
    assert_same_run("whole", "parts")


@pytest.mark.parametrize("optimizer", ["minimax-soap", "adam"])
@pytest.mark.parametrize("player", ["generator", "discriminator"])
def test_a_run_that_diverges_keeps_its_last_good_checkpoint(monkeypatch, player, optimizer):
    at_step(monkeypatch, 4, lambda gan: gan.networks[player][0].weight.data.fill_(torch.nan))
    with pytest.raises(SystemExit, match="diverged"):
        run(f"--optimizer {optimizer} --steps 6 --save-every 2 --out run")
    assert saved("run")["step"] == 2


@pytest.mark.parametrize(
    ("optimizer", "loop"),
    [
        ("anchored-adam", "alternating"),
        ("minimax-adam", "joint"),
        ("minimax-soap", "alternating"),
        ("adam", "joint"),
        ("eag", "alternating"),
        ("feg", "joint"),
    ],
)
def test_the_step_size_can_change_on_resume(optimizer, loop):
    def rates(folder):
        optimizers = saved(folder)["optimizers"].values()
        return [group["lr"] for optimizer in optimizers for group in optimizer["param_groups"]]

    run(f"--optimizer {optimizer} --loop {loop} --lr 0.01 --steps 2 --out run")
    run("--resume run --steps 4 --out same")
    run("--resume run --steps 4 --lr 0.002 --out lower")
    assert not torch.equal(*(saved(name)["generator"]["0.weight"] for name in ["same", "lower"]))
    run("--resume lower --steps 5 --discriminator-lr 0.004")
    run("--resume lower --steps 6")
    assert (rates("same"), rates("lower")) == ([0.01, 0.01], [0.002, 0.004])


def test_the_advice_after_a_divergence_can_be_followed(monkeypatch):
    at_step(monkeypatch, 3, lambda gan: gan.networks["generator"][0].weight.data.fill_(torch.inf))
    with pytest.raises(SystemExit, match="--resume run --lr 0.0003$") as stopped:
        run("--steps 4 --save-every 2 --out run")
    train_gan.main(str(stopped.value).rpartition("Continue with")[2].split())
    assert (saved("run")["step"], saved("run")["flags"]["lr"]) == (4, 3e-4)


@pytest.mark.parametrize("optimizer", ["anchored-adam", "adam", "anchored-extra-adam"])
def test_every_optimizer_gets_the_same_moving_average(optimizer):
    run(f"--optimizer {optimizer} --lr 0.05 --steps 1 --out run")
    average = saved("run")["generator"]["0.weight"]
    for done in (1, 2, 3):
        run(f"--resume run --steps {done + 1}")
        average = average.lerp(saved("run")["generator"]["0.weight"], 9 / (10 + done))
    torch.testing.assert_close(saved("run")["sampler"]["0.weight"], average)
    assert not torch.equal(average, saved("run")["generator"]["0.weight"])
    tags = curves("run").Tags()["scalars"]
    assert "pixel_frechet_distance/average" in tags
    assert ("pixel_frechet_distance/anchor" in tags) == (optimizer != "adam")


@pytest.mark.parametrize("out", ["", "--out .", "--out photos"])
def test_a_run_never_trains_on_generated_images(capsys, out):
    run(f"--data . --steps 1 {out}")
    sample_gan.main(["--count", "3", "--folder", "photos/more", "--grid", "photos/sheet.png"])
    shutil.copytree(RELEASE_1 / "anchored-adam", "photos/an older run")
    train_gan.main(["--resume", "--steps", "2"])
    run("--data . --steps 1")
    assert capsys.readouterr().out.count("on 5 images") == 3


def test_a_training_image_is_not_overwritten():
    Path("photos/0.png").rename("photos/samples.png")
    with pytest.raises(SystemExit, match="samples.png would be overwritten"):
        run("--steps 1 --out photos")


def test_the_reading_flags_reach_the_images_and_are_remembered(capsys):
    frames = [Image.new("I;16", (8, 8), value) for value in (100, 200)]
    frames[0].save("photos/stack.tif", save_all=True, append_images=frames[1:])
    Path("photos/empty.jpg").touch()
    run("--steps 1 --all-pages --skip-unreadable --pixel-range -50 300 --cache-dir photos/cache")
    train_gan.main(["--resume", "--steps", "2"])
    said = capsys.readouterr().out
    assert said.count("on 7 images") == 2 and "Assuming" not in said
    assert len(os.listdir("photos/cache")) == 1


def test_bare_resume_takes_the_last_run_that_was_started_or_none(monkeypatch):
    run("--steps 1")
    run("--steps 1 --out elsewhere")
    older = Path("runs/photos-minimax-soap-1")
    os.utime(older / "checkpoint.pt", (time.time() + 99,) * 2)
    with pytest.raises(SystemExit, match="not a folder"):
        run("--data fotos")
    run("--resume --steps 2")
    assert saved("elsewhere")["step"] == 2

    def die(*_, **__):
        raise KeyboardInterrupt

    for module, victim in [(train_gan.Gan, "alternating_step"), (preparation, "open_images")]:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(module, victim, die)
            run("--steps 5")
        with pytest.raises(SystemExit, match="No checkpoint .* last run that was started"):
            run("--resume --steps 9")
    assert (saved(older)["step"], saved("elsewhere")["step"]) == (1, 2)


@pytest.mark.parametrize("name", ["anchored-adam", "adam"])
def test_a_run_of_release_1_continues_as_it_would_have(capsys, name):
    shutil.copytree(RELEASE_1 / name, "runs/old")
    for steps in ("24", "27"):
        train_gan.main(["--resume", "--steps", steps, "--device", "cpu"])
    expected = torch.load(RELEASE_1 / "generators_at_step_27.pt", weights_only=True)[name]
    torch.testing.assert_close(saved("runs/old")["generator"], expected)
    assert "warning" not in capsys.readouterr().err


def resume_old(flags):
    train_gan.main(f"--resume old --device cpu {flags}".split())


@pytest.mark.parametrize(
    "later_flags",
    [{}, {"pixel_range": None, "all_pages": False, "uncorrected": True}],
    ids=["as release 1 saved it", "as a later release saved it"],
)
def test_a_run_on_files_that_release_1_misread_goes_on_with_one_warning(capsys, later_flags):
    shutil.copytree(RELEASE_1 / "scans", "scans")
    before = saved(RELEASE_1 / "eag")
    Path("old").mkdir()
    torch.save(before | {"flags": before["flags"] | later_flags}, "old/checkpoint.pt")
    resume_old("--data scans --steps 24")
    assert "began in release 1" in capsys.readouterr().err
    after = saved("old")
    assert after["images_checksum"] == checksum(load_images("scans", 8))
    assert not torch.equal(after["generator"]["0.weight"], before["generator"]["0.weight"])

    resume_old("--steps 27")
    assert saved("old")["step"] == 27 and "warning" not in capsys.readouterr().err
    Path("scans/clear.png").unlink()
    with pytest.raises(SystemExit, match="scans differ .* Restore them"):
        resume_old("--steps 30")


@pytest.mark.parametrize(
    ("stored", "data", "cause"),
    [
        ("runs.v1/eag", "digits", "Restore them"),
        ("runs.v1/adam", "photos", "Restore them"),
        ("runs.v1/eag", "photos", "have 3 channel.*take 1. Point --data at grey images"),
    ],
)
def test_images_that_release_1_cannot_have_trained_on_are_refused(stored, data, cause):
    shutil.copytree(STORED / stored, "old")
    with pytest.raises(SystemExit, match=cause):
        resume_old(f"--data {data} --steps 24")


def test_changed_images_are_refused_in_a_run_of_releases_2_to_4():
    run("--steps 1 --out old")
    checkpoint = saved("old")
    checkpoint["flags"]["uncorrected"] = False
    torch.save(checkpoint, "old/checkpoint.pt")
    Path("photos/0.png").unlink()
    with pytest.raises(SystemExit, match="photos differ .* Restore them"):
        resume_old("--steps 2")


def test_a_run_of_release_2_continues_as_it_would_have():
    shutil.copytree(RELEASE_2 / "anchored-extra-adam", "runs/old")
    train_gan.main(["--resume", "--steps", "27", "--device", "cpu"])
    expected = torch.load(RELEASE_2 / "generators_at_step_27.pt", weights_only=True)
    torch.testing.assert_close(saved("runs/old")["generator"], expected["anchored-extra-adam"])


WITH_ANOTHER_RULE = [
    f"{folder.parent.name}/{folder.name}"
    for name in ("adaptive-*", "minimax-*")
    for folder in sorted(STORED.glob(f"runs.v*/{name}"))
]


@pytest.mark.parametrize("stored", WITH_ANOTHER_RULE)
def test_a_run_whose_rule_has_changed_goes_on_from_where_it_was(stored):
    def flat(weights):
        return torch.cat([tensor.flatten() for tensor in weights.values() if tensor.dim() > 1])

    folder = STORED / stored
    shutil.copytree(folder, "runs/old")
    for steps in ("24", "27"):
        train_gan.main(["--resume", "--steps", steps, "--device", "cpu"])
    expected = torch.load(folder.with_name("generators_at_step_27.pt"), weights_only=True)
    start, found = (flat(saved(each)["generator"]) for each in (folder, "runs/old"))
    moves = found - start, flat(expected[folder.name]) - start
    assert torch.cosine_similarity(*moves, dim=0) > 0.5 and moves[0].norm() < 2 * moves[1].norm()
    for optimizer in saved("runs/old")["optimizers"].values():
        assert {group["iteration"] for group in optimizer["param_groups"]} == {27}


def test_a_run_that_took_an_earlier_default_optimizer_keeps_it():
    shutil.copytree(RELEASE_1 / "anchored-adam", "old")  # Started without --optimizer.
    with pytest.raises(SystemExit, match="--optimizer anchored-adam, not minimax-soap"):
        resume_old("--steps 22 --optimizer minimax-soap")
    resume_old("--steps 22")
    assert saved("old")["flags"]["optimizer"] == "anchored-adam"


def test_anchored_adam_trains_as_the_default_of_release_1_did():
    run("--optimizer anchored-adam --data digits --width 1 --steps 21 --out run")
    expected = saved(RELEASE_1 / "anchored-adam")
    torch.testing.assert_close(saved("run")["generator"], expected["generator"])


def test_among_runs_of_release_1_the_last_started_is_resumed():
    for name, second in {"last": 200, "still running": 100}.items():
        shutil.copytree(RELEASE_1 / "adam", f"runs/{name}", copy_function=shutil.copy)
        Path(f"runs/{name}/events.out.tfevents.{second}.host.1.0").touch()
    assert checkpoints.find(None) == Path("runs/last/checkpoint.pt")


def test_a_full_disk_is_named_and_keeps_the_last_checkpoint(monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    run("--steps 1 --out run")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SystemExit, match="No space left"):
        run("--steps 2 --resume run")
    assert saved("run")["step"] == 1 and not list(Path("run").glob("*.partial"))


def test_a_checkpoint_that_does_not_fit_is_refused_with_the_cause():
    run("--steps 2 --out run")
    for flags, cause in {
        "--loss hinge --width 3": "--loss non-saturating, not hinge; --width 2, not 3",
        "--optimizer adam": "--optimizer minimax-soap, not adam",
        "--data digits": "images in digits differ",
        "--steps 2": "has done 2 steps",
    }.items():
        with pytest.raises(SystemExit, match=cause):
            run(f"--resume run --steps 3 {flags}")
    Path("photos").rename("moved")
    run("--resume run --steps 3 --data moved")
    Path("moved/0.png").unlink()
    with pytest.raises(SystemExit, match="moved differ"):
        train_gan.main(["--resume", "run", "--steps", "4"])


def test_a_missing_damaged_or_foreign_checkpoint_is_refused_with_the_cause():
    for flags in ["--resume", "--resume nowhere", "--resume photos", "--resume --out nowhere"]:
        with pytest.raises(SystemExit, match="No checkpoint"):
            run(flags)
    run("--steps 1 --out run")
    path, checkpoint = Path("run/checkpoint.pt"), saved("run")
    whole = path.read_bytes()
    weights = checkpoint["generator"]["0.weight"].numpy().tobytes()
    for damaged in [b"", whole[: len(whole) // 2], whole.replace(weights, weights[::-1])]:
        path.write_bytes(damaged)
        with pytest.raises(SystemExit, match="checkpoint.pt is damaged"):
            run("--resume run --steps 2")
    for contents, cause in [
        (checkpoint["generator"], "not written by train_gan.py"),
        (torch.nn.Linear(1, 1), "not a checkpoint"),
        ({**checkpoint, checkpoints.FORMAT_KEY: 2}, "has format 2"),
    ]:
        torch.save(contents, path)
        with pytest.raises(SystemExit, match=cause):
            run("--resume run --steps 2")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--steps 0", "--steps: must be 1 or more"),
        ("--lr nan", "--lr: must be finite"),
        ("--seed -1", "--seed: must be from 0"),
        ("--size 28", "--size: invalid choice"),
        ("--device cuda:99", "cannot use cuda:99"),
        ("--device gpu", "cannot use gpu"),
        ("--anchor fixed", "use --optimizer anchored-adam"),
        ("--optimizer adam --anchor fixed", "adam has no anchor"),
        ("--r1-weight 5", "Add --loss r1"),
        ("--pixel-range 4095", "such as 0 4095"),
        ("--pixel-range 0 white", "--pixel-range: invalid"),
        ("--data fotos", "fotos is not a folder"),
        ("--out photos/0.png", "photos/0.png"),
    ],
)
def test_bad_flags_are_named_before_anything_is_written(capsys, flags, cause):
    with pytest.raises(SystemExit) as refused:
        run(flags)
    assert cause in f"{refused.value} {capsys.readouterr().err}"
    assert os.listdir() == ["photos"]


@pytest.mark.parametrize("script", ["train_gan.py", "sample_gan.py", "lightning_gan.py"])
def test_a_missing_extra_names_the_install_command(monkeypatch, script):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setitem(sys.modules, "lightning", None)
    with pytest.raises(SystemExit, match=r'pip install "\.\[examples\]"'):
        runpy.run_path(str(SCRIPT.with_name(script)))


@posix_only
def test_a_run_killed_while_writing_resumes_from_the_checkpoint_before():
    run("--steps 4 --width 32 --out whole")
    run("--steps 2 --width 32 --out parts")
    half = Path("parts/checkpoint.pt").stat().st_size // 2
    # The kernel kills the process, with no clean-up, when a file reaches half a checkpoint.
    doomed = f"""
import resource, signal
import train_gan
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, ({half}, {half}))
train_gan.main("--resume parts --steps 4 --device cpu".split())
"""
    killed = subprocess.run(
        [sys.executable, "-B", "-c", doomed], capture_output=True, text=True, env=WITH_EXAMPLES
    )
    assert killed.returncode == -signal.SIGXFSZ, killed.stderr
    assert Path("parts/checkpoint.pt.partial").stat().st_size == half
    assert saved("parts")["step"] == 2
    run("--resume parts --steps 4 --width 32")
    assert_same_run("whole", "parts")


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = (
        f"torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return subprocess.Popen(
        [sys.executable, "-m", *launcher.split(), *arguments],
        env={**WITH_EXAMPLES, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@posix_only
def test_two_processes_match_one_and_stop_together_on_ctrl_c():
    # One launch runs the script several times, because starting Python is most of the cost.
    Path("several.py").write_text("""
import sys
from contextlib import nullcontext
import torch, train_gan
with train_gan.process_group(torch.device("cpu")):
    train_gan.process_group = nullcontext
    for flags in sys.argv[1:]:
        train_gan.main(flags.split())
""")
    # Some of WGAN's gradients are zero but for rounding, which Adam would blow up to whole steps.
    cases = {
        "default": "--optimizer anchored-adam",
        "penalty": "--loss wgan-gp --optimizer anchored-popov",
        "joint": "--loss wgan-gp --optimizer eag --loop joint",
    }
    commands = []
    for name, flags in cases.items():
        run(f"{flags} --steps 4 --out one-{name}")
        commands += [f"{flags} --steps 4 --out two-{name}"]
        commands += [f"{flags} --steps 2 --out parts-{name}", f"--resume parts-{name} --steps 4"]
    commands += ["--steps 1000000 --save-every 3"]
    endless = Path("runs/photos-minimax-soap-1")

    with torchrun("several.py", *(f"{TINY} {flags}" for flags in commands)) as launcher:
        deadline = time.monotonic() + 300
        while not (endless / "checkpoint.pt").exists() and time.monotonic() < deadline:
            assert launcher.poll() is None, launcher.stdout.read()
            time.sleep(0.1)
        launcher.send_signal(signal.SIGINT)
        output = launcher.communicate()[0]

    for name in cases:
        assert_same_run(f"two-{name}", f"one-{name}", tolerance=1e-4)
        assert_same_run(f"two-{name}", f"parts-{name}")
    assert output.count("Stopped and saved") == 1, output
    assert f"Step {saved(endless)['step']}:" in output.rpartition("Training on")[2]
    assert list(Path("runs").iterdir()) == [endless] and len(list(endless.glob("events*"))) == 1


@pytest.mark.filterwarnings("ignore")  # Lightning's advice on workers and existing folders.
def test_the_lightning_example_trains_and_resumes():
    import lightning_gan

    lightning_gan.main(["--epochs", "1"])
    (first,) = Path("runs").rglob("*.ckpt")
    lightning_gan.main(["--epochs", "2", "--resume", str(first)])
    second = max(Path("runs").rglob("*.ckpt"), key=lambda path: path.name)
    before, after = (torch.load(path, weights_only=True) for path in (first, second))
    assert (before["global_step"], after["global_step"]) == (2 * 29, 4 * 29)
    for name in ["generator.0.weight", "discriminator.0.weight"]:
        assert not torch.equal(before["state_dict"][name], after["state_dict"][name])
    assert len(list(Path("runs").rglob("samples.png"))) == 2
