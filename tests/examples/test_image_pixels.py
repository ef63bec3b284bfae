"""Pixels are what the file means: depth, sign, transparency, profiles and pages."""

import struct

import numpy as np
import pytest
from PIL import Image, ImageCms, TiffImagePlugin

from support.image_files import (
    CMYK,
    RGB,
    WHITE_IS_ZERO,
    grey_ink_profile,
    linear_profile,
    write_deep_png,
    write_tiff,
)
from trainer.images.data import load_images

RAMP = np.linspace(0, 1, 64).reshape(8, 8)
COLOURS = np.dstack([RAMP, RAMP.T, 1 - RAMP])
every_tiff = pytest.mark.parametrize(
    "layout",
    [{"order": order, "deflate": deflate} for order in "<>" for deflate in (False, True)],
    ids=["little", "little-deflated", "big", "big-deflated"],
)


def assert_shows(folder, *expected, **options):
    """The folder's images are these, given as shares of white."""
    images = load_images(str(folder), 8, **options).permute(0, 2, 3, 1).numpy()
    wanted = np.stack([255 * np.atleast_3d(image) for image in expected])
    assert images.shape == wanted.shape
    np.testing.assert_allclose(images, wanted, atol=1.5)


def stored(shares, dtype, white, black=0):
    values = black + shares * (white - black)
    return (values if dtype[0] == "f" else values.round()).astype(dtype)


@every_tiff
@pytest.mark.parametrize("inverted", [False, True], ids=["", "WhiteIsZero"])
@pytest.mark.parametrize(
    ("dtype", "black", "white", "is_plain"),
    [
        ("u1", 0, 255, True),
        ("u2", 0, 65535, True),
        ("f4", 0, 1, True),
        *(("u2", 0, white, False) for white in (255, 1023, 4095, 16383)),
        ("i2", 0, 4095, False),
        ("i2", -32768, 32767, False),
        ("i2", -1024, 3071, False),
        ("i4", 0, 255, False),
        ("i4", 0, 2**31 - 1, False),
        ("u4", 0, 2**32 - 1, False),
        ("f4", -1, 1, False),
        ("f4", 0, 255, False),
        ("f8", 0, 65535, False),
    ],
)
def test_grey_tiffs(tmp_path, capsys, layout, inverted, dtype, black, white, is_plain):
    meaning = {"meaning": WHITE_IS_ZERO} if inverted else {}
    write_tiff(tmp_path / "a.tif", stored(RAMP, dtype, white, black), **meaning, **layout)
    assert_shows(tmp_path, 1 - RAMP if inverted else RAMP)
    said = capsys.readouterr().out
    assert said == "" if is_plain else f"range of {black} to {white}." in said
    assert is_plain or "--pixel-range" in said


@every_tiff
@pytest.mark.parametrize("white", [4095, 65535])
def test_deep_colour_tiffs(tmp_path, layout, white):
    write_tiff(tmp_path / "a.tif", stored(COLOURS, "u2", white), RGB, **layout)
    inks = np.dstack([1 - COLOURS, 0 * RAMP])
    write_tiff(tmp_path / "b.tif", stored(inks, "u2", white), CMYK, **layout)
    assert_shows(tmp_path, COLOURS, COLOURS)


@pytest.mark.parametrize("white", [4095, 65535])
@pytest.mark.parametrize("shares", [RAMP, COLOURS], ids=["grey", "colour"])
def test_deep_png_and_netpbm(tmp_path, shares, white):
    values = stored(shares, "u2", white)
    write_deep_png(tmp_path / "a.png", values)
    for name, stated in {"b.pnm": 65535, "c.pnm": white}.items():
        header = f"P{5 if shares.ndim == 2 else 6} 8 8 {stated} ".encode()
        (other := tmp_path / ".other" / name).mkdir(parents=True)
        (other / name).write_bytes(header + values.astype(">u2").tobytes())
        assert_shows(other, shares)
    assert_shows(tmp_path, shares)


def test_a_tiff_that_states_its_depth_needs_no_guess(tmp_path, capsys):
    values = stored(RAMP / 8, "u2", 4095)
    packed = bytes.fromhex("".join(f"{value:03x}" for value in values.flat))
    write_tiff(tmp_path / "a.tif", values, tags={258: [12]}, data=packed)
    write_tiff(tmp_path / "b.tif", values, tags={281: [4095]})
    assert_shows(tmp_path, RAMP / 8, RAMP / 8)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("white", [4095, 65535])
@pytest.mark.parametrize("shares", [RAMP, COLOURS], ids=["grey", "colour"])
def test_deep_transparency_is_laid_over_white(tmp_path, shares, white):
    shares, alpha = np.atleast_3d(shares), np.atleast_3d(np.where(RAMP.T < 0.5, 0.4, 1))
    values = np.dstack([stored(shares, "u2", white), stored(alpha, "u2", 65535)])
    write_deep_png(tmp_path / "a.png", values)
    for order in "<>":
        for deflate in (False, True):
            meaning, path = RGB if shares.shape[2] == 3 else 1, f"b{ord(order)}{deflate}.tif"
            write_tiff(tmp_path / path, values, meaning, order, deflate, {338: [2]})
    keyed, clear = values[..., :-1].copy(), shares.copy()
    keyed[0], clear[0] = 60000, 1  # A key outside the range of the data.
    write_deep_png(tmp_path / "c.png", keyed, clear=keyed[0, 0])
    assert_shows(tmp_path, *[shares * alpha + 1 - alpha] * 5, clear)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_a_deep_image_is_turned_upright_once(tmp_path, suffix):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(stored(np.rot90(RAMP), "u2", 4095)).save(tmp_path / f"a{suffix}", exif=exif)
    assert_shows(tmp_path, RAMP)


def test_a_folder_shares_one_range_and_the_flag_overrides_it(tmp_path, capsys):
    write_deep_png(tmp_path / "bright.png", stored(RAMP, "u2", 4095))
    write_deep_png(tmp_path / "dim.png", stored(RAMP / 5, "u2", 4095))
    assert_shows(tmp_path, RAMP, RAMP / 5)
    assert "2 16-bit image(s) hold values from 0 to 4095" in capsys.readouterr().out
    assert_shows(tmp_path, RAMP, RAMP, pixel_range="each")
    assert_shows(tmp_path, (RAMP * 2).clip(max=1), RAMP * 0.4, pixel_range=(0, 2047.5))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("culprit", ["a deeper file", "a hot pixel"])
def test_an_image_that_comes_out_nearly_black_is_named(tmp_path, capsys, culprit):
    values = stored(np.tile(RAMP, (4, 4)), "u2", 4095)
    if culprit == "a hot pixel":
        values[5, 5] = 65535
    else:
        write_deep_png(tmp_path / "full.png", stored(RAMP, "u2", 65535))
    write_deep_png(tmp_path / "twelve.png", values)
    load_images(str(tmp_path), 8)
    said = capsys.readouterr().out
    assert "1 image(s) use only the bottom" in said and "twelve.png" in said


@pytest.mark.parametrize("asked", [(5, 5), (9, 0), (0,), (0, float("nan")), "all", (0, "each")])
def test_a_range_that_is_none_is_refused(tmp_path, asked):
    with pytest.raises(ValueError, match="--pixel-range got .* such as 0 4095"):
        load_images(str(tmp_path), 8, pixel_range=asked)


def encoded(linear):
    return np.where(linear <= 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_profiles_are_applied(tmp_path, suffix):
    greys, colours = (stored(0.2 + 0.8 * shares, "u1", 255) for shares in (RAMP, COLOURS))
    for name, values, space, expected in [
        ("grey", greys, "grey", greys),
        ("deep grey", greys.astype("u2") * 257, "grey", greys),
        ("grey in RGB", np.dstack([greys] * 3), "rgb", greys),
        ("colour", colours, "rgb", colours[..., ::-1]),
    ]:
        (folder := tmp_path / name).mkdir()
        Image.fromarray(values).save(folder / f"a{suffix}", icc_profile=linear_profile(space))
        assert_shows(folder, encoded(expected / 255))


def test_a_printers_profile_is_applied(tmp_path):
    Image.new("CMYK", (8, 8), (0, 200, 90, 127)).save(
        tmp_path / "a.jpg", icc_profile=grey_ink_profile()
    )
    assert (load_images(str(tmp_path), 8).int() - 119).abs().max() <= 2


def test_srgb_changes_nothing_and_a_bad_profile_is_named(tmp_path, capsys):
    image = Image.fromarray(stored(COLOURS, "u1", 255))
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for name, profile in {"a": None, "b": srgb, "c": b"junk", "d": linear_profile("grey")}.items():
        image.save(tmp_path / f"{name}.png", icc_profile=profile)
    assert len(load_images(str(tmp_path), 8).unique(dim=0)) == 1
    assert "2 file(s) have an ICC profile that is damaged" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["stack.tif", "film.gif", "film.png", "film.webp"])
def test_pages_are_counted_or_used(tmp_path, capsys, name):
    first, *rest = (Image.new("L", (8, 8), value) for value in (51, 102, 204))
    first.save(tmp_path / name, save_all=True, append_images=rest, lossless=True)
    shares = [np.full((8, 8), share) for share in (0.2, 0.4, 0.8)]
    assert_shows(tmp_path, shares[0])
    said = capsys.readouterr().out
    assert "hold 3 pages" in said and "leaving out 2: add --all-pages" in said
    assert_shows(tmp_path, *shares, all_pages=True)


@pytest.mark.parametrize("name", ["film.png", "film.webp"])
def test_every_frame_is_turned_upright(tmp_path, name):
    exif = Image.Exif()
    exif[0x0112] = 6
    frames = RAMP, np.maximum(RAMP, 0.2)
    first, second = (Image.fromarray(stored(np.rot90(frame), "u1", 255)) for frame in frames)
    first.save(tmp_path / name, save_all=True, append_images=[second], lossless=True, exif=exif)
    assert_shows(tmp_path, *frames, all_pages=True)


def test_each_page_has_its_own_depth_and_a_thumbnail_is_no_page(tmp_path):
    with TiffImagePlugin.AppendingTiffWriter(tmp_path / "a.tif", new=True) as file:
        for values, tags in [
            (np.zeros((2, 2), "u1"), {254: 1}),
            (stored(RAMP, "u2", 4095), {}),
            (stored(RAMP.T, "u1", 255), {}),
            (stored(RAMP / 2, "u2", 4095), {}),
        ]:
            Image.fromarray(values).save(file, "TIFF", tiffinfo=tags)
            file.newFrame()
    assert_shows(tmp_path, RAMP)
    assert_shows(tmp_path, RAMP, RAMP.T, RAMP / 2, all_pages=True)


def test_a_mask_that_pillow_cannot_decode_does_not_spoil_its_picture(tmp_path):
    mask = Image.new("1", (8, 8))
    with TiffImagePlugin.AppendingTiffWriter(path := tmp_path / "map.tif", new=True) as file:
        for image, tags in [(Image.fromarray(stored(RAMP, "u1", 255)), {}), (mask, {254: 4})]:
            image.save(file, "TIFF", tiffinfo=tags)
            file.newFrame()
    before, grey, after = path.read_bytes().rpartition(struct.pack("<HHIH", 262, 3, 1, 1))
    path.write_bytes(before + grey[:-2] + struct.pack("<H", 4) + after)
    assert_shows(tmp_path, RAMP, all_pages=True)


def test_a_cameras_preview_is_no_page(tmp_path, capsys):
    photo, preview = (Image.new("RGB", (16, 16), grey) for grey in ("#333", "#fff"))
    photo.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[preview])
    assert_shows(tmp_path, np.full((8, 8), 0.2), all_pages=True)
    assert capsys.readouterr().out == ""


@pytest.mark.filterwarnings("error")
def test_200_megapixels_load_and_more_than_the_limit_is_refused_unread(tmp_path):
    limit = Image.MAX_IMAGE_PIXELS
    Image.new("L", (16320, 12240), 51).save(tmp_path / "photo.jpg")
    assert_shows(tmp_path, np.full((8, 8), 0.2))
    # Decoding this one would end in "truncated".
    write_deep_png(tmp_path / "vast.png", RAMP, claimed_size=(20000, 20000))
    with pytest.raises(ValueError, match="vast.png: larger than the limit of 300 megapixels"):
        load_images(str(tmp_path), 8)
    assert limit == Image.MAX_IMAGE_PIXELS
