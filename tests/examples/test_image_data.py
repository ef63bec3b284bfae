"""The examples' image loading, on folders as people really have them."""

import struct
from itertools import islice
from urllib.error import URLError

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.datasets import load_digits

from trainer.images.data import load_images, shuffled_batches, to_unit_range

ORANGE = (250, 120, 10)


def save(image, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path, **options)
    return path


def flat(mode, colour, size=(20, 14)):
    return Image.new(mode, size, colour)


def palette(*colour):
    image = flat("P", 1)
    image.putpalette([0, 0, 0, *colour])
    return image


def colours(folder):
    return load_images(str(folder), 8)[:, :, 4, 4].tolist()


def test_digits_are_scikit_learns():
    images = load_images("digits", 8)
    assert images.shape == (1797, 1, 8, 8) and images.dtype == torch.uint8
    expected = torch.from_numpy(load_digits().images).float() / 8 - 1
    torch.testing.assert_close(to_unit_range(images[:, 0]), expected, atol=1 / 250, rtol=0)


@pytest.mark.parametrize(
    ("name", "image", "options", "expected"),
    [
        ("rgb.JPG", flat("RGB", ORANGE), {}, ORANGE),
        ("rgb.webp", flat("RGB", ORANGE), {"lossless": True}, ORANGE),
        ("rgb.Bmp", flat("RGB", ORANGE, (1, 1)), {}, ORANGE),
        ("really a png.jpg", flat("RGB", ORANGE), {"format": "PNG"}, ORANGE),
        ("größe 猫.png", flat("L", 77), {}, [77]),
        ("grey in rgb.png", flat("RGB", (77, 77, 77)), {}, [77]),
        ("bilevel.png", flat("1", 1), {}, [255]),
        ("opaque.PNG", flat("RGBA", (*ORANGE, 255)), {}, ORANGE),
        ("half clear.png", flat("RGBA", (255, 0, 0, 128)), {}, (255, 127, 127)),
        ("clear grey.png", flat("LA", (0, 0)), {}, [255]),
        ("palette.gif", palette(*ORANGE), {}, ORANGE),
        ("clear palette.png", palette(*ORANGE), {"transparency": 1}, [255]),
        ("cmyk.jpeg", flat("CMYK", (5, 135, 245, 0)), {}, ORANGE),
        ("cmyk.tif", flat("CMYK", (5, 135, 245, 0)), {}, ORANGE),
        ("16 bit.png", flat("I;16", 77 * 257), {}, [77]),
        ("16 bit.pgm", flat("I;16", 77 * 257), {}, [77]),
        ("16 bit big endian.tiff", flat("I;16B", 77 * 257), {}, [77]),
        ("float.tif", flat("F", 77 / 255), {}, [77]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_kind_of_image_keeps_its_colour(tmp_path, name, image, options, expected):
    save(image, tmp_path / name, **options)
    assert colours(tmp_path) == [pytest.approx(list(expected), abs=2)]


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_a_photo_is_turned_upright(tmp_path, suffix):
    sideways = flat("L", 0, (96, 64))
    sideways.paste(255, (0, 0, 48, 64))
    exif = Image.Exif()
    exif[0x0112] = 6  # Orientation: the stored left edge is the top.
    save(sideways, tmp_path / f"photo{suffix}", exif=exif)
    image = load_images(str(tmp_path), 8)[0, 0]
    assert image[:3].min() > 240 and image[5:].max() < 15


def test_a_wide_image_is_cropped_and_not_squeezed(tmp_path):
    wide = flat("L", 0, (48, 8))
    wide.paste(200, (20, 0, 28, 8))
    save(wide, tmp_path / "wide.png")
    assert load_images(str(tmp_path), 8).unique().tolist() == [200]


def test_subfolders_mixed_images_and_stray_files(tmp_path, capsys):
    folder = tmp_path / ".inside a hidden folder"
    save(flat("L", 10, (300, 7)), folder / "cats" / "a.png")
    save(flat("RGB", ORANGE), folder / "dogs.jpg" / "small" / "b.png")
    save(flat("L", 30), folder / "loose.png")
    for hidden in [".thumbnails/a.png", "__MACOSX/a.png", "cats/@eaDir/a.png"]:
        save(flat("L", 99), folder / hidden)
    for stray in [".DS_Store", "cats/._a.jpg", "cats/Thumbs.db", "labels.csv"]:
        (folder / stray).write_bytes(b"\0\5\26\7")
    assert colours(folder) == [[10] * 3, list(ORANGE), [30] * 3]
    assert "Ignoring 2 file(s)" in capsys.readouterr().out


def test_linked_folders_are_read_once(tmp_path):
    save(flat("L", 10), tmp_path / "elsewhere" / "a.png")
    (folder := tmp_path / "set").mkdir()
    (folder / "linked").symlink_to(tmp_path / "elsewhere")
    (folder / "loop").symlink_to(folder)
    assert colours(folder) == [[10]]


def test_every_unreadable_image_is_named(tmp_path):
    noise = Image.fromarray(np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8))
    save(noise, tmp_path / "good.png")
    for name in ["cut.jpg", "cut.png"]:
        path = save(noise, tmp_path / name)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    (tmp_path / "empty.png").touch()
    (tmp_path / "page.jpg").write_text("<html>404</html>")
    (tmp_path / "phone.HEIC").write_bytes(b"\0\0\0\x18ftypheic")
    (tmp_path / "link.png").symlink_to(tmp_path / "gone.png")
    save(flat("F", float("nan")), tmp_path / "no data.tif")
    with pytest.raises(ValueError, match="Cannot read 7 of 8 images") as raised:
        colours(tmp_path)
    named = {path.name for path in tmp_path.iterdir() if f"{path}:" in str(raised.value)}
    assert named == {path.name for path in tmp_path.iterdir()} - {"good.png"}


def test_an_empty_or_missing_folder_is_named(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ValueError, match=f"No images in .*{tmp_path.name}"):
        colours(tmp_path)
    with pytest.raises(ValueError, match="minst is not a folder, nor one of digits, mnist"):
        colours("minst")


@pytest.mark.parametrize(
    ("name", "folder"), [("mnist", "MNIST"), ("fashion-mnist", "FashionMNIST")]
)
def test_torchvision_reads_files_that_are_already_there(tmp_path, offline, name, folder):
    (raw := tmp_path / folder / "raw").mkdir(parents=True)
    for split in ["train", "t10k"]:
        pixels = bytes([10] * 28 * 28 + [200] * 28 * 28)
        (raw / f"{split}-images-idx3-ubyte").write_bytes(
            struct.pack(">4i", 2051, 2, 28, 28) + pixels
        )
        (raw / f"{split}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, 2) + bytes(2))
    images = load_images(name, 32, tmp_path)
    assert images.shape == (2, 1, 32, 32) and images[:, 0, 9, 9].tolist() == [10, 200]


@pytest.fixture
def offline(monkeypatch):
    def refuse(*arguments, **options):
        raise URLError("no route to host")

    monkeypatch.setattr("urllib.request.urlopen", refuse)


@pytest.mark.parametrize("name", ["mnist", "fashion-mnist", "cifar10"])
def test_a_failed_download_says_why_and_what_to_do(tmp_path, offline, name):
    with pytest.raises(ValueError, match=f"(?s)download {name}.*no route to host.*--download-dir"):
        load_images(name, 32, tmp_path)


@pytest.mark.parametrize("count", [1, 3, 8, 21])
def test_batches_are_full_and_each_epoch_holds_every_image_once(count):
    batches = torch.stack(list(islice(shuffled_batches(count, 8, seed=0), count)))
    assert batches.shape == (count, 8)
    epochs = batches.view(8, count)
    assert torch.equal(epochs.sort().values, torch.arange(count).expand(8, count))
    assert count == 1 or len(epochs.unique(dim=0)) > 1
