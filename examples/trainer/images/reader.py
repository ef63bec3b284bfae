"""A whole folder: decode it once, and say what was assumed, left out or unreadable."""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

import PIL
from tqdm import tqdm

from . import cache, pages, ranges
from .listing import IMAGE_SUFFIXES, Listing, list_folder

DECODER_VERSION = 1  # Raise it when a file would give other pixels, to renew the caches.
WORKERS = min(8, os.cpu_count() or 1)
MOST_NAMED = 8
Result = TypeVar("Result")


class Reading(NamedTuple):
    """The choices that decide a folder's pixels."""

    size: int
    pixel_range: ranges.PixelRange = None
    all_pages: bool = False


def open_folder(
    folder: Path, reading: Reading, skip_unreadable: bool, cache_dir: Path | None
) -> cache.CachedImages:
    """The folder's images, from the cache if no file has changed."""
    ranges.check(reading.pixel_range)
    listing = list_folder(folder)
    if not listing.images and not listing.faults:
        raise ValueError(
            f"No images in {folder} or its subfolders ({len(listing.others)} other files). "
            f"Images end in {' '.join(IMAGE_SUFFIXES)}, in upper or lower case."
        )
    if others := listing.others:
        print(f"Ignoring {len(others)} file(s) without an image extension, such as {others[0]}")
    name = _digest([os.path.realpath(folder), reading]) + ".pixels"
    path = (cache_dir or _writable_cache_folder()) / name
    fingerprint = _digest([DECODER_VERSION, PIL.__version__, listing.faults], _stamps(listing))
    images = cache.reuse(path, fingerprint)
    # A fault may have been a passing one, so a refusal never rests on the cache.
    if images is None or (images.description["faults"] and not skip_unreadable):
        images = None  # Windows cannot replace a file that is open.
        try:
            with pages.quiet_pillow(), cache.writing(path, reading.size) as writer:
                _decode(listing, reading, writer, path.parent, fingerprint)
        except OSError as error:
            raise ValueError(
                f"Could not write the cache of decoded images in {path.parent}: {error}. "
                "Make room there, or choose another --cache-dir."
            ) from error
        images = cache.CachedImages(path)
    if faults := images.description["faults"]:
        if not len(images):
            raise ValueError(f"Cannot read {faults}\nConvert them to PNG or JPEG.")
        if not skip_unreadable:
            raise ValueError(
                f"Cannot read {faults}\nRemove or convert them, or add --skip-unreadable."
            )
        print(f"Skipping {faults}")
    for note in images.description["notes"]:
        print(note)
    if not len(images):
        raise ValueError(f"No images in {folder} but generated ones. Point --data at your own.")
    return images


def _decode(
    listing: Listing, reading: Reading, writer: cache.Writer, disk: Path, fingerprint: str
) -> None:
    faults = dict(listing.faults)

    def survey(path: Path) -> pages.Contents:
        return pages.survey(path, reading.all_pages)

    files = {}
    for path, outcome in _in_threads(survey, listing.images, "Checking"):
        try:
            files[path] = outcome.result()
        except Exception as error:  # Pillow's decoders raise many types on damaged files.
            faults[path] = pages.describe(error, path)
    notes = _drop_generated(files)
    _check_room(sum(len(c.pages) for c in files.values()) * 3 * reading.size**2, disk)
    extents = [(path, e) for path, c in files.items() for e in c.pages.values() if e]
    scales = ranges.Ranges(extents, reading.pixel_range)

    def read(path: Path) -> Iterable[pages.Page]:
        squares = pages.read(path, files[path], reading.size, scales)
        # A stack may be larger than memory, so it is decoded only as it is written.
        return list(squares) if len(files[path].pages) == 1 else squares

    bad_profiles = {}
    for path, decoded in _in_threads(read, list(files), "Reading"):
        before = writer.count
        for page in _until_fault(decoded, path, faults):
            writer.append(page.pixels)
            if page.has_bad_profile:
                bad_profiles[path] = True
        if path in faults:
            writer.keep_first(before)
    stacks = {path: c for path, c in files.items() if c.page_count > 1 and path not in faults}
    notes += scales.notes + _page_notes(stacks, reading.all_pages)
    if bad_profiles:
        notes.append(
            f"{len(bad_profiles)} file(s) have an ICC profile that is damaged or does not fit "
            f"them, such as {next(iter(bad_profiles))}. They are read without it."
        )
    total = len(listing.images) + len(listing.faults)
    writer.finish(fingerprint=fingerprint, notes=notes, faults=_sum_up(faults, total))


def _until_fault(
    decoded: Future[Iterable[pages.Page]], path: Path, faults: dict[Path, str]
) -> Iterator[pages.Page]:
    """A file's pages. Its own errors go into `faults`; those of the cache's disk do not."""
    try:
        yield from decoded.result()
    except Exception as error:
        faults[path] = pages.describe(error, path)


def _in_threads(
    work: Callable[[Path], Result], paths: Sequence[Path], title: str
) -> Iterator[tuple[Path, Future[Result]]]:
    """In order, and only a few files ahead: `Executor.map` would queue up the whole folder."""
    waiting: deque[tuple[Path, Future[Result]]] = deque()
    with ThreadPoolExecutor(WORKERS) as pool:
        for path in tqdm(paths, title, unit="file", delay=1, leave=False):
            waiting.append((path, pool.submit(work, path)))
            if len(waiting) > 4 * WORKERS:
                yield waiting.popleft()
        yield from waiting


def _drop_generated(files: dict[Path, pages.Contents]) -> list[str]:
    """Leave out what the examples wrote, unless the folder is nothing but single samples."""
    generated = [path for path, contents in files.items() if contents.generated]
    if all(contents.generated == "sample" for contents in files.values()):
        return []
    for path in generated:
        del files[path]
    return [f"Ignoring {len(generated)} generated image(s), such as {p}" for p in generated[:1]]


def _page_notes(stacks: dict[Path, pages.Contents], all_pages: bool) -> list[str]:
    count = sum(contents.page_count for contents in stacks.values())
    used = f"Using all {count}."
    if not all_pages:
        used = f"Using the first of each and leaving out {count - len(stacks)}: add --all-pages."
    return [
        f"{len(stacks)} file(s), such as {path}, hold {count} pages or frames. {used}"
        for path in list(stacks)[:1]
    ]


def _sum_up(faults: dict[Path, str], total: int) -> str:
    """A line for each file if they are few, and otherwise one for each of the main causes."""
    lines = [f"{path}: {cause}" for path, cause in sorted(faults.items())]
    if len(faults) > MOST_NAMED:
        by_cause = defaultdict(list)
        for path, cause in sorted(faults.items()):
            by_cause[cause].append(path)
        common = sorted(by_cause.items(), key=lambda item: -len(item[1]))[: MOST_NAMED // 2]
        lines = [f"{len(paths)} like {paths[0]}: {cause}" for cause, paths in common]
        if rest := len(faults) - sum(len(paths) for _, paths in common):
            lines.append(f"{rest} with other faults")
    return "\n  ".join([f"{len(faults)} of {total} images:", *lines]) if faults else ""


def _check_room(needed: int, disk: Path) -> None:
    if needed > (free := shutil.disk_usage(disk).free):
        raise OSError(f"it needs {needed / 1e6:,.1f} MB, and {free / 1e6:,.1f} MB are free")


def _writable_cache_folder() -> Path:
    """The user's cache folder or, where the home is read-only, one for this process."""
    folder = cache.default_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="torch_anchor-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _stamps(listing: Listing) -> Iterator[object]:
    for path in listing.images:
        try:
            # The change time also shows a file that was replaced with its old date kept.
            status = path.stat()
            yield str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns
        except OSError:
            yield str(path)


def _digest(*groups: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for group in groups:
        for item in group:
            digest.update(ascii(item).encode())
    return digest.hexdigest()[:24]
