"""One image file: what it holds, and its pages as squares of 8-bit sRGB."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError
from PIL.ExifTags import Base as Tag

from . import deep, ranges
from .colour import to_srgb

MOST_PIXELS = 300_000_000
LARGE = 30_000_000  # Pages of more pixels are decoded one at a time, to bound the memory.
GENERATED_KEY = "torch_anchor"  # A text entry in each PNG that the examples write.
_THUMBNAIL_OR_MASK = 0b101  # Bits of a TIFF's NewSubfileType.
_one_large_page = threading.Lock()


class Contents(NamedTuple):
    pages: dict[int, ranges.Extent | None]  # Those to read, with the extent of the deep ones.
    page_count: int
    generated: str | None


class Page(NamedTuple):
    pixels: np.ndarray  # (size, size, 3)
    has_bad_profile: bool = False


@contextmanager
def quiet_pillow() -> Iterator[None]:
    """Put `MOST_PIXELS` in place of Pillow's limit, and drop its warnings on odd metadata."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")
            yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def survey(path: Path, all_pages: bool) -> Contents:
    """Read the headers, and the values of deep pages."""
    with _opened(path) as stored:
        generated = stored.info.get(GENERATED_KEY)
        numbers = _page_numbers(stored)
        pages: dict[int, ranges.Extent | None] = {}
        for number in numbers if all_pages else numbers[:1]:
            pages[number] = None
            if stored.format == "TIFF" or number == 0:  # Later frames of an animation are 8-bit.
                stored.seek(number)
                with _room_for(stored):
                    if deep.is_deep(stored):
                        pages[number] = ranges.measure(_samples(path, stored))
        return Contents(pages, len(numbers), generated)


def read(path: Path, contents: Contents, size: int, scales: ranges.Ranges) -> Iterator[Page]:
    """The pages as they are meant to look."""
    with _opened(path) as stored:
        for number, extent in contents.pages.items():
            stored.seek(number)
            if stored.format == "TIFF":  # Pillow carries it over to pages that have none.
                profile = stored.tag_v2.get(Tag.InterColorProfile)
            else:
                profile = stored.info.get("icc_profile")
            with _room_for(stored, size):
                image = stored
                if extent:
                    image = deep.to_image(_samples(path, stored), *scales.of(extent))
                    image.getexif()[Tag.Orientation] = stored.getexif().get(Tag.Orientation, 1)
                profile = None if image.mode == "LAB" else profile
                image = _flat_square(image, size, keep_cmyk=bool(profile))
            converted = to_srgb(image, profile) if profile else image
            yield Page(np.asarray((converted or image).convert("RGB")), converted is None)


def square(image: Image.Image, size: int) -> Image.Image:
    """Crop the central square and resize it."""
    return ImageOps.fit(image, (size, size), Image.Resampling.BICUBIC)


def describe(error: Exception, path: Path) -> str:
    """Why a file cannot be read, in words that are the same for all files with that fault."""
    if not isinstance(error, UnidentifiedImageError):
        words = getattr(error, "strerror", None) or str(error).split(" (")[0]
        return words or type(error).__name__
    with path.open("rb") as file:
        start = file.read(12)
    if start[4:] in (b"ftypheic", b"ftypheix", b"ftypmif1"):
        return "HEIC, which Pillow does not read; export it as JPEG"
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return "a TIFF that is damaged, or of a layout that Pillow does not read"
    return "not in an image format that Pillow reads" if start else "an empty file"


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    if path.exists() and not path.is_file():  # Opening a pipe would wait for ever.
        raise ValueError("not a regular file")
    # Given a path, Pillow maps an uncompressed TIFF into memory, and scrambles a rotated one.
    with path.open("rb") as file, Image.open(file) as stored:
        _refuse_if_too_large(stored)
        yield stored


def _refuse_if_too_large(page: Image.Image) -> None:
    if page.width * page.height > MOST_PIXELS:
        raise ValueError(f"larger than the limit of {MOST_PIXELS // 10**6} megapixels; shrink it")


def _room_for(page: Image.Image, size: int | None = None) -> Any:
    """A context in which there is memory to decode the page, for a square of this size."""
    _refuse_if_too_large(page)
    if size:
        page.draft(None, (2 * size, 2 * size))  # Decodes a large JPEG at a fraction of its size.
    return _one_large_page if page.width * page.height > LARGE else nullcontext()


def _page_numbers(stored: Any) -> list[int]:
    if stored.format == "MPO":  # A camera's JPEG, followed by a preview or a depth map.
        return [0]
    if stored.format != "TIFF":
        return list(range(getattr(stored, "n_frames", 1)))
    numbers = []
    with suppress(EOFError):
        for number in count():
            with suppress(SyntaxError):  # A layout that Pillow cannot decode, as a mask's is.
                stored.seek(number)
            if stored.tell() != number:
                raise ValueError("a TIFF whose list of pages is damaged")
            if not stored.tag_v2.get(Tag.NewSubfileType, 0) & _THUMBNAIL_OR_MASK:
                numbers.append(number)
    stored.seek(0)
    return numbers or [0]


def _samples(path: Path, stored: Any) -> deep.Samples:
    with ExitStack() as stack:

        def reopen() -> Any:
            again = stack.enter_context(_opened(path))
            again.seek(stored.tell())
            return again

        return deep.read_samples(stored, reopen)


def _flat_square(image: Image.Image, size: int, keep_cmyk: bool) -> Image.Image:
    """Upright, laid over white, and cropped. The mode is L, RGB or, if asked for, CMYK."""
    image.load()  # Which turns a TIFF upright already.
    # Pillow would copy an upright page too, and `in_place` spoils an animation's next frame.
    if image.getexif().get(Tag.Orientation, 1) != 1:
        image = ImageOps.exif_transpose(image)
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        visible = image.convert("LA") if image.mode == "La" else image
        image = Image.alpha_composite(white, visible.convert("RGBA"))
    is_ready = image.mode in ("L", "RGB") or (image.mode == "CMYK" and keep_cmyk)
    return square(image if is_ready else image.convert("RGB"), size)
