"""The launcher's command line. It checks its arguments, and then becomes a plain ``python``."""

import argparse
import dataclasses
import importlib.machinery
import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path
from typing import NoReturn

from .mirror import DEFAULT_FOLDER
from .settings import OPTIMIZERS, Settings
from .startup.sitecustomize import FOLDER, VARIABLE

_DESCRIPTION = """Run a script with our optimizers in the place of torch's, also in the processes
that it starts. Options go before the script."""
_LABELS = """WHICH is the variable that holds the optimizer's network, the optimizer's number, or
the line that builds it: netD, 2 or train.py:142. Each of these options may be repeated."""


def main() -> NoReturn:
    """Run the script of ``sys.argv``."""
    parser = _parser()
    flags = parser.parse_args()
    names = (field.name for field in dataclasses.fields(Settings))
    options = {name: getattr(flags, name) for name in names if name in flags}
    command = flags.command[flags.command[:1] == ["--"] :]
    try:
        _check_target(command, flags.is_module)
        options = dataclasses.asdict(Settings(**options))
    except (ValueError, ImportError) as error:
        parser.error(str(error))
    traces = Path(tempfile.gettempdir(), f"torch_anchor-{uuid.uuid4().hex}")
    os.environ[VARIABLE] = json.dumps({"options": options, "traces": str(traces), "is_first": True})
    paths = str(FOLDER), os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    arguments = [sys.executable, *_pythons_flags(), *["-m"] * flags.is_module, *command]
    if os.name == "nt":  # there exec would return to the shell at once
        sys.exit(subprocess.call(arguments))
    os.execv(sys.executable, arguments)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m torch_anchor",
        "%(prog)s [options] (train.py | -m module) [its arguments]",
        _DESCRIPTION,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "--optimizer",
        choices=OPTIMIZERS,
        default="soap",
        help="soap (the default) builds MinimaxSOAP for Adam, AdamW and RMSprop. adam builds "
        "MinimaxAdam for Adam and AdamW",
    )
    add("--adam-units", action="store_true", help="step by the script's lr, also in fresh layers")
    add("--step-scale", type=float, metavar="FACTOR", help="multiply every step by this")
    add(
        "--save-average",
        action="store_true",
        help=f"copy each file of weights that the script saves into {DEFAULT_FOLDER}, averaged",
    )
    add("--average-folder", metavar="DIR", help="do that with this folder")
    add("--monitor", metavar="DIR", help="attach Monitor, and log for TensorBoard into this folder")
    add("--keep-adam", action="store_true", help="replace nothing, and resume our checkpoints")
    add(
        "--no-average",
        dest="average",
        action="store_false",
        help="keep no moving average of the weights, which takes the memory of one copy",
    )
    add("-m", dest="is_module", action="store_true", help="run a module, as python -m does")
    add("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    corrections = parser.add_argument_group("choices for one optimizer", _LABELS)
    for flag, words in {
        "--generator": "it trains a generator",
        "--discriminator": "it trains a discriminator",
        "--leave": "do not replace it",
    }.items():
        corrections.add_argument(flag, metavar="WHICH", action="append", default=[], help=words)
    return parser


def _check_target(command: list[str], is_module: bool) -> None:
    if sys.flags.ignore_environment or sys.flags.no_site:
        raise ValueError("python's -I, -E and -S turn off the launcher's hook. Leave them out.")
    if not command:
        raise ValueError("got nothing to run. Give a script's path, or -m and a module's name.")
    target = command[0]
    if is_module and not _is_module(target):
        raise ValueError(
            f"found no module {target!r}. Give a name such as package.train, or a path without -m."
        )
    if not is_module and not (os.path.isfile(target) or Path(target, "__main__.py").is_file()):
        raise ValueError(
            f"found no script at {os.path.abspath(target)}. Give the path of a Python file, "
            "without 'python' before it, or -m and a module's name."
        )


def _is_module(name: str) -> bool:
    """Without importing its packages, whose code would then run twice."""
    top, *rest = name.split(".")
    spec = importlib.util.find_spec(top) if top else None
    for part in rest:
        folders = list(spec.submodule_search_locations or ()) if spec else []
        spec = importlib.machinery.PathFinder.find_spec(part, folders)
    return spec is not None


def _pythons_flags() -> list[str]:
    """Those before ``-m torch_anchor``, such as ``-u``."""
    before = "\0".join(sys.orig_argv[1 : len(sys.orig_argv) - len(sys.argv) + 1])
    found = re.fullmatch(r"(?s)(.*)m\0?torch_anchor", before)
    return [flag for flag in found[1].split("\0") if flag != "-"] if found else []
