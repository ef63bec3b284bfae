"""Which folder a run of train_gan.py writes to, and which run was started last."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .images.listing import RUN_FILE_PREFIXES, RUN_PICTURE

RUNS = Path("runs")
FILE_NAME = "checkpoint.pt"
LAST_RUN = Path(".last_gan_run")  # Names its folder, and is empty until it has one.


def check_free(out: Path | None, resumed: Path | None, data: Path | None = None) -> None:
    """Refuse a folder in which a run would replace another's checkpoint, or one of its images."""
    if out is None:
        return
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out {out} is a file. Name a folder for the run.")
    existing = out / FILE_NAME
    if existing.exists() and not (resumed and existing.samefile(resumed)):
        raise ValueError(
            f"{existing} would be overwritten. "
            f"Continue from it with --resume {out}, or choose another --out."
        )
    is_in_data = data and out.resolve().is_relative_to(data.resolve())
    if is_in_data and (out / RUN_PICTURE).exists() and not _run_files(out):
        raise ValueError(f"{out / RUN_PICTURE} would be overwritten. Choose another --out.")


def claim_folder(out: Path | None, name: str, resumed: Path | None) -> Path:
    """Make the folder that a run writes to, and note it as that of the last run."""
    check_free(out, resumed)
    folder = out or (resumed.parent if resumed else _numbered_folder(name))
    folder.mkdir(parents=True, exist_ok=True)
    _note(os.fsencode(folder))
    return folder


@contextmanager
def starting() -> Iterator[None]:
    """From here on a new run is the last one, even if it is killed. A refused one never began."""
    before = LAST_RUN.read_bytes() if LAST_RUN.is_file() else None
    _note(b"")
    try:
        yield
    except (ValueError, OSError):
        _note(before)
        raise


def last_started() -> Path:
    """The folder of the run that was last started or resumed from this working folder."""
    if LAST_RUN.is_file():
        if folder := LAST_RUN.read_bytes():
            return Path(os.fsdecode(folder))
        raise ValueError(
            "No checkpoint of the last run that was started here: it had not read its images "
            "yet. Start it again, or name another run's folder."
        )
    if folders := [folder for folder in RUNS.glob("*") if _run_files(folder)]:
        return max(folders, key=_start_time)
    raise ValueError(f"No checkpoint in {RUNS.resolve()}. Name the run's folder.")


def _note(folder: bytes | None) -> None:
    with suppress(OSError):  # A read-only working folder must not stop a run with an --out.
        LAST_RUN.unlink(missing_ok=True)
        if folder is not None:
            LAST_RUN.write_bytes(folder)


def _run_files(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if path.name.startswith(RUN_FILE_PREFIXES)]


def _start_time(folder: Path) -> tuple[int, float]:
    """For runs that left no note. TensorBoard's file names hold the second that each began."""
    files = _run_files(folder)
    seconds = [int(part) for path in files for part in path.name.split(".")[3:4] if part.isdigit()]
    return max(seconds, default=0), max(map(os.path.getmtime, files))


def _numbered_folder(name: str) -> Path:
    RUNS.mkdir(exist_ok=True)
    number = 1
    while True:
        try:
            # Making it is the test, so that two runs started together get a folder each.
            (folder := RUNS / f"{name}-{number}").mkdir()
            return folder
        except FileExistsError:
            number += 1
