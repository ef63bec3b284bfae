"""The folder of the averaged copies. It mirrors the script's files, and follows their moves.

Its ledger has the size and the date of each file that we wrote, and no other file is ever changed.
"""

import contextlib
import functools
import os
import re
import shutil
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

DEFAULT_FOLDER = ".averaged"  # A pattern such as **/*.pt does not match a hidden folder.
_LEDGER, _OUTSIDE = ".ledger", "_root"
# What a loader reads beside the weights: settings, an index, and shards without trained weights.
_COMPANION = re.compile(r".*(\.(json|ya?ml|toml|txt|model|jinja)|-\d+-of-\d+\.\w+)")
_EVENTS = {"os.rename": 2, "shutil.copyfile": 2, "os.remove": 1, "shutil.rmtree": 1}
_open: list["Mirror"] = []


class Mirror:
    """``folder`` stands for ``origin``, and its subfolder _root for all that lies outside that."""

    def __init__(self, folder: str, origin: str) -> None:
        self.folder, self._origin = Path(folder).resolve(), Path(origin).resolve()
        self._incomplete: set[Path] = set()  # the script's folders whose companions are not copied
        _listen()
        _open.append(self)

    def close(self) -> None:
        """Stop following the script."""
        self.complete()
        _open.remove(self)

    def copy_of(self, path: Any) -> Path:
        """Return where the copy of one of the script's files or folders belongs."""
        path = _real(path)
        if path.is_relative_to(self._origin):
            return self.folder / path.relative_to(self._origin)
        return self.folder / _OUTSIDE / path.drive.strip(":\\") / path.relative_to(path.anchor)

    def write(self, path: Any, write: Callable[[str], Any]) -> Path:
        """Let ``write`` make the copy of a file, which appears only once it is whole."""
        copy = self._vacated(path)
        partial = copy.with_name(f".{os.getpid()}-{threading.get_ident()}.partial")
        try:
            write(str(partial))
            with (self.folder / _LEDGER).open("a") as ledger:
                ledger.write(f"{_stamp(partial)}\n")
            os.replace(partial, copy)
        finally:
            partial.unlink(missing_ok=True)
        return copy

    def discard(self, path: Any) -> None:
        """Remove our copies of a file or a folder."""
        if not os.path.lexists(copy := self.copy_of(path)):
            return
        for file in self._ours(copy):
            file.unlink()
        for folder, _, _ in os.walk(copy, topdown=False) if os.path.isdir(path) else ():
            with contextlib.suppress(OSError):  # It holds a file of the user's.
                os.rmdir(folder)

    def await_companions(self, path: Any) -> None:
        """Let `complete` look beside this file. A sharded model's index comes after its weights."""
        self._incomplete.add(_real(path).parent)

    def complete(self) -> None:
        """Copy what the script's loader needs beside the weights."""
        while self._incomplete:
            with contextlib.suppress(OSError, KeyError):
                files = (
                    f for f in self._incomplete.pop().iterdir() if _COMPANION.fullmatch(f.name)
                )
                for file in filter(self._is_newer, files):
                    with contextlib.suppress(OSError):
                        self.write(file, functools.partial(shutil.copyfile, file))

    def follow(self, event: str, source: Any, target: Any = None) -> None:
        """Rename, copy or remove the copies as the script is about to do with its own files."""
        if _real(source).is_relative_to(self.folder) or not os.path.lexists(source):
            return
        if target is None:
            self.discard(source)
            return
        if _real(target).is_relative_to(self.folder) or _real(target) == _real(source):
            return
        if os.path.isdir(source):
            self.complete()
        else:
            self.discard(target)
        for file in self._ours(copy := self.copy_of(source)):
            new = Path(target, file.relative_to(copy))
            move = os.replace if event == "os.rename" else shutil.copy2
            move(file, self._vacated(new))
            self.await_companions(new)
        if event == "os.rename":
            self.discard(source)

    def _is_newer(self, file: Path) -> bool:
        copy = self.copy_of(file)
        return not copy.exists() or file.stat().st_mtime_ns > copy.stat().st_mtime_ns

    def _ours(self, copy: Path) -> list[Path]:
        """Return the files that we have written, at or under a path in the folder."""
        files = [file for file in (copy, *copy.rglob("*")) if file.is_file()]
        ledger = self.folder / _LEDGER
        stamps = set(ledger.read_text().splitlines()) if files and ledger.exists() else ()
        return [file for file in files if _stamp(file) in stamps]

    def _vacated(self, path: Any) -> Path:
        """Return the place for a copy, which is free or holds an older one of ours."""
        copy = self.copy_of(path)
        if os.path.lexists(copy) and self._ours(copy) != [copy]:
            raise FileExistsError(f"{copy} is not ours, and stays. Move it away")
        is_new = not self.folder.exists()
        copy.parent.mkdir(parents=True, exist_ok=True)
        if is_new:
            (self.folder / ".gitignore").write_text("*\n")
        return copy


def _real(path: Any) -> Path:
    """Follow the links to a folder, and not a link that the path itself is, such as latest.pt."""
    path = Path(os.path.abspath(os.fsdecode(path)))
    return path.parent.resolve() / path.name


def _stamp(file: Path) -> str:
    stat = file.stat()
    return f"{stat.st_size} {stat.st_mtime_ns}"


@functools.cache
def _listen() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in events and mirrors and not is_finalizing():
            paths, descriptors = arguments[: events[event]], arguments[events[event] :]
            for mirror in mirrors if set(descriptors) <= {-1, None} else ():
                with contextlib.suppress(OSError, TypeError, ValueError):
                    mirror.follow(event, *paths)

    # The hook cannot be removed, and still runs when Python has cleared this module's names.
    events, mirrors, is_finalizing = _EVENTS, _open, sys.is_finalizing
    sys.addaudithook(hook)
