"""From an image's own colours, by its ICC profile, to sRGB."""

import io
from functools import lru_cache

import numpy as np
from PIL import Image, ImageCms

_MODES = {"GRAY": "L", "RGB": "RGB", "CMYK": "CMYK"}


def to_srgb(image: Image.Image, profile: bytes) -> Image.Image | None:
    """Convert an L, RGB or CMYK image. None if the profile is damaged, or is for other colours."""
    transform = _transform(profile)
    if transform is None or (transform.input_mode == "CMYK") != (image.mode == "CMYK"):
        return None
    pixels = np.atleast_3d(np.asarray(image))
    is_grey = image.mode != "CMYK" and bool((pixels == pixels[..., :1]).all())
    if transform.input_mode == "L" and not is_grey:
        return None
    if _changes_nothing(transform):
        return image
    converted = transform.apply(image.convert(transform.input_mode))
    return converted.convert("L") if is_grey else converted  # Rounding would tint it.


@lru_cache(maxsize=32)
def _transform(profile: bytes) -> ImageCms.ImageCmsTransform | None:
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        mode = _MODES[source.profile.xcolor_space.strip()]
        # The optimised transforms are off by several levels in dark greys.
        exact = ImageCms.Flags.NOOPTIMIZE if mode == "L" else ImageCms.Flags.NONE
        return ImageCms.buildTransform(
            source, ImageCms.createProfile("sRGB"), mode, "RGB", flags=exact
        )
    except (OSError, KeyError, TypeError, ValueError, ImageCms.PyCMSError):
        return None


@lru_cache(maxsize=32)
def _changes_nothing(transform: ImageCms.ImageCmsTransform) -> bool:
    """Whether the profile is one of the many copies of sRGB, which differ only by rounding."""
    colours = np.indices((6, 6, 6), np.uint8).T.reshape(1, -1, 3) * np.uint8(51)
    probe = Image.fromarray(colours).convert(transform.input_mode)
    change = np.asarray(transform.apply(probe), int) - np.asarray(probe.convert("RGB"))
    return transform.input_mode != "CMYK" and np.abs(change).max() <= 1
