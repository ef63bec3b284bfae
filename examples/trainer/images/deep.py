"""The stored numbers of images with more than 8 bits a sample.

Pillow clips deep grey, keeps only the high byte of deep colour, and leaves signs and WhiteIsZero
to its caller. So such pages are read here as numbers, and `ranges` decides what is white.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, TiffImagePlugin
from PIL.ExifTags import Base as Tag

WHITE_IS_ZERO, BLACK_IS_ZERO = 0, 1
UNSIGNED, SIGNED, FLOAT = 1, 2, 3
_OTHER_BYTE = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}


class Samples(NamedTuple):
    values: np.ndarray  # (height, width, 1 for grey, 3 for RGB or 4 for CMYK)
    alpha: np.ndarray | None  # (height, width), in bytes
    stated_white: float | None
    inverted: bool

    @property
    def kind(self) -> str:
        """The storage format, in words. Files of one kind are taken to share a range."""
        dtype = self.values.dtype
        sign = "signed " if dtype.kind == "i" and dtype.itemsize < 4 else ""
        return "floating-point" if dtype.kind == "f" else f"{sign}{8 * dtype.itemsize}-bit"


def _teach_pillow_more_tiffs() -> None:
    """Its table of layouts lacks some that its decoders can read."""
    layouts: dict[Any, tuple[str, str]] = TiffImagePlugin.OPEN_INFO
    for order, big in ((TiffImagePlugin.II, ""), (TiffImagePlugin.MM, "B")):
        for number, bits, extra, modes in [
            (UNSIGNED, (32,), (), ("I", f"I;32{big}")),
            (FLOAT, (64,), (), ("F", f"F;64{big}F")),
            (UNSIGNED, (16, 16), (2,), ("RGBA", "LA;16B")),
        ]:
            layouts.setdefault((order, BLACK_IS_ZERO, (number,), 1, bits, extra), modes)
    for (order, meaning, *rest), modes in list(layouts.items()):
        if meaning == BLACK_IS_ZERO and rest[2][0] > 8:
            layouts.setdefault((order, WHITE_IS_ZERO, *rest), modes)


_teach_pillow_more_tiffs()


def is_deep(page: Any) -> bool:
    """Whether a page that has not been loaded yet needs `read_samples`."""
    tags = getattr(page, "tag_v2", {})
    return (
        page.mode.startswith(("I", "F"))
        or _first(tags, Tag.SampleFormat) == SIGNED
        or _first(tags, Tag.BitsPerSample) == 16
        or (page.format == "PNG" and ";16" in _raw_mode(page))
        or (page.format == "PPM" and page.tile[0][0] == "ppm" and page.tile[0][3][-1] == 65535)
    )


def read_samples(page: Any, reopen: Callable[[], Any]) -> Samples:
    """Decode a deep page. `reopen` gives the same page again, not yet loaded."""
    tags, alpha = getattr(page, "tag_v2", {}), None
    if page.mode.startswith(("I", "F", "L")):
        values = _grey(page, tags)[..., None]
    else:
        values = _several_channels(page, reopen, tags)
    if page.mode == "RGBA":
        values, alpha = values[..., :-1], (values[..., -1] >> 8).astype(np.uint8)
        if _first(tags, Tag.ExtraSamples) == 1:  # The colours are stored times their alpha.
            values = (values * (255 / np.maximum(alpha, 1)[..., None])).clip(0, 65535).astype("u2")
    elif (clear := page.info.get("transparency")) is not None:
        alpha = (values != clear).any(-1) * np.uint8(255)
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError("holds values that are NaN or infinite")
    inverted = tags.get(Tag.PhotometricInterpretation) == WHITE_IS_ZERO
    return Samples(values, alpha, _stated_white(values, tags), inverted)


def _grey(page: Any, tags: Any) -> np.ndarray:
    if page.format == "TIFF" and page.tile[0][0] == "libtiff" and ";16N" not in _raw_mode(page):
        # libtiff returns this machine's byte order, and Pillow would swap it once more.
        _set_raw_mode(page, _raw_mode(page).replace("B", "N"))
    values, number = np.asarray(page), _first(tags, Tag.SampleFormat)
    if page.format == "TIFF" and number != FLOAT:
        size = -(-_first(tags, Tag.BitsPerSample) // 8)
        return values.astype(f"{'i' if number == SIGNED else 'u'}{size}", copy=False)
    return values if page.mode == "F" else values.astype("u2", copy=False)


def _several_channels(page: Any, reopen: Callable[[], Any], tags: Any) -> np.ndarray:
    if tags.get(Tag.PlanarConfiguration) == 2:
        raise ValueError("a 16-bit TIFF with one plane per colour; save it interleaved")
    is_unpacked = page.tile[0][0] == "libtiff"
    if _raw_mode(page).startswith("LA;16"):  # Two 16-bit channels fit into four of 8 bits.
        _set_raw_mode(page, "RGBA")
        order = "=" if is_unpacked else "<" if tags and tags.prefix == TiffImagePlugin.II else ">"
        return np.asarray(page).view(f"{order}u2").astype("u2")
    halves = page, reopen()
    for half in halves if page.format == "PPM" else ():
        half.tile = [half.tile[0]._replace(codec_name="raw", args="RGB;16B")]
    # Decoding with the other byte order makes Pillow keep the low byte.
    mode = _raw_mode(page).replace("RGBa", "RGBA")
    _set_raw_mode(halves[0], mode)
    _set_raw_mode(halves[1], mode[:-1] + _OTHER_BYTE[mode[-1]])
    values = np.asarray(halves[0]).astype("u2")
    values <<= 8
    values |= np.asarray(halves[1])
    return values


def _stated_white(values: np.ndarray, tags: Any) -> float | None:
    """The white of a TIFF that says it uses fewer bits than its numbers have."""
    if values.dtype.kind != "u":
        return None
    whites = _first(tags, Tag.MaxSampleValue), 2 ** (_first(tags, Tag.BitsPerSample) or 0) - 1
    for white in whites:
        # Some programs put the brightest pixel into that tag, which says nothing about white.
        is_depth = white and white >= 255 and not white & (white + 1)
        if is_depth and values.max() <= white < np.iinfo(values.dtype).max:
            return white
    return None


def to_image(samples: Samples, black: float, white: float) -> Image.Image:
    """An 8-bit image, in which the values from `black` to `white` fill the range."""
    pixels = np.empty(samples.values.shape, np.uint8)
    for top in range(0, len(pixels), 256):  # In strips, because each is held in double precision.
        strip = (samples.values[top : top + 256].astype(float) - black) * (255 / (white - black))
        pixels[top : top + 256] = (255 - strip if samples.inverted else strip).clip(0, 255).round()
    height, width, channels = samples.values.shape
    image = Image.frombytes({1: "L", 3: "RGB", 4: "CMYK"}[channels], (width, height), pixels.data)
    if samples.alpha is not None:
        image.putalpha(Image.fromarray(samples.alpha))
    return image


def _first(tags: Any, tag: int) -> Any:
    value = tags.get(tag)
    return next(iter(value), None) if isinstance(value, tuple) else value


def _raw_mode(page: Any) -> str:
    arguments = page.tile[0][3] if page.tile else ""
    return arguments if isinstance(arguments, str) else arguments[0]


def _set_raw_mode(page: Any, mode: str) -> None:
    page.tile = [
        tile._replace(args=mode if isinstance(tile.args, str) else (mode, *tile.args[1:]))
        for tile in page.tile
    ]
