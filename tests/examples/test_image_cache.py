"""A folder is decoded once, into a cache that is never stale and never held in memory."""

import os
import shutil
import tracemalloc
import zlib
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from PIL import Image

from trainer.images import pages, reader
from trainer.images.data import checksum, load_images, open_images


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "photos").mkdir()
    for index in range(3):
        Image.new("L", (8, 8), 10 * index).save(tmp_path / "photos" / f"{index}.bmp")
    return tmp_path / "photos"


@pytest.fixture
def decoded(monkeypatch):
    """The names of the files that have been decoded."""
    names, read = [], pages.read
    monkeypatch.setattr(
        pages, "read", lambda path, *rest: names.append(path.name) or read(path, *rest)
    )
    return names


def greys(folder, size=8, **options):
    images = load_images(str(folder), size, cache_dir=folder.with_name("cache"), **options)
    return images[:, 0, 0, 0].tolist()


def test_a_second_load_decodes_nothing_and_says_the_same(folder, decoded, capsys):
    Image.new("I;16", (8, 8), 4095).save(folder / "deep.png")
    first = greys(folder), capsys.readouterr().out
    assert first[0] == [0, 10, 20, 255] and "Assuming" in first[1]
    assert (greys(folder), capsys.readouterr().out) == first
    assert len(decoded) == 4


def test_every_change_to_the_folder_shows_and_replaces_the_cache(folder):
    greys(folder)
    before = (folder / "1.bmp").stat()
    while (folder / "1.bmp").stat().st_ctime_ns == before.st_ctime_ns:
        Image.new("L", (8, 8), 99).save(folder / "1.bmp")  # Of the same size and date.
        os.utime(folder / "1.bmp", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert greys(folder) == [0, 99, 20]
    (folder / "0.bmp").rename(folder / "3.bmp")
    assert greys(folder) == [99, 20, 0]
    (folder / "2.bmp").unlink()
    assert greys(folder) == [99, 0]
    assert len(os.listdir(folder.with_name("cache"))) == 1


def test_a_damaged_cache_is_made_again(folder):
    greys(folder)
    (path,) = folder.with_name("cache").iterdir()
    whole = path.read_bytes()
    for damaged in [b"", whole[:100], whole[:-3], b"\xff" + whole[1:], bytes(len(whole))]:
        path.write_bytes(damaged)
        assert greys(folder) == [0, 10, 20]


def test_batches_come_from_the_disk(folder, monkeypatch):
    monkeypatch.setattr(reader, "WORKERS", 1)
    Image.new("RGB", (8, 8), (1, 2, 3)).save(folder / "colour.png")
    for index in range(120):
        os.link(folder / "1.bmp", folder / f"copy {index}.bmp")
    greys(folder)  # Pillow imports its decoders.
    tracemalloc.start()
    images = open_images(str(folder), 128)
    batch = images[torch.tensor([3, 0, 3, 123])]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < images.shape.numel() / 3
    assert batch[:, :, 0, 0].tolist() == [[1, 2, 3], [0, 0, 0], [1, 2, 3], [10, 10, 10]]
    assert checksum(images) == zlib.crc32(load_images(str(folder), 128).numpy().data)


def test_an_interrupted_decoding_leaves_nothing(folder, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(pages, "read", interrupt)
    with pytest.raises(KeyboardInterrupt):
        greys(folder)
    assert os.listdir(folder.with_name("cache")) == []


def test_a_full_disk_is_named_before_decoding(folder, decoded, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100_000))
    with pytest.raises(ValueError, match=r"needs 0\.6 MB, and 0\.1 MB are free.*--cache-dir"):
        greys(folder, size=256)
    assert decoded == []


def test_a_home_that_cannot_be_written_does_not_stop_loading(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "0.bmp"))
    assert len(load_images(str(folder), 8)) == 3


def test_many_unreadable_files_take_a_few_lines_and_can_be_skipped(folder, decoded, capsys):
    for index in range(100):
        (folder / f"phone {index}.heic").write_bytes(b"\0\0\0\x18ftypheic")
        (folder / f"cut {index}.bmp").write_bytes((folder / "1.bmp").read_bytes()[: -1 - index % 9])
    with pytest.raises(ValueError, match="Cannot read 200 of 203 images") as refused:
        greys(folder)
    lines = str(refused.value).splitlines()
    assert len(lines) == 4 and "--skip-unreadable" in lines[3]
    assert all(line.startswith("  100 like") for line in lines[1:3])
    decoded.clear()
    assert greys(folder, skip_unreadable=True) == [0, 10, 20] and decoded == []
    assert "Skipping 200 of 203 images" in capsys.readouterr().out


def test_a_file_that_fails_halfway_is_skipped_whole(folder):
    noise = [Image.effect_noise((64, 64), 50).convert("P") for _ in range(3)]
    noise[0].putpalette([250, 0, 0] * 256)
    noise[0].save(film := folder / "1.gif", save_all=True, append_images=noise[1:])
    film.write_bytes(film.read_bytes()[:-500])
    images = load_images(str(folder), 8, all_pages=True, skip_unreadable=True)
    assert images[:, :, 0, 0].tolist() == [[0], [10], [20]]


def test_skipping_every_file_is_refused(tmp_path):
    (tmp_path / "empty.png").touch()
    with pytest.raises(ValueError, match="(?s)Cannot read 1 of 1 images.*an empty file"):
        load_images(str(tmp_path), 8, skip_unreadable=True)


def test_a_folder_that_cannot_be_listed_is_a_fault_like_any_other(folder, monkeypatch):
    def listdir(path, original=os.listdir):
        if Path(path).name == "locked":
            raise PermissionError(13, "Permission denied")
        return original(path)

    (folder / "locked").mkdir()
    monkeypatch.setattr(os, "listdir", listdir)
    with pytest.raises(ValueError, match="locked: a folder that cannot be listed"):
        greys(folder)
    assert greys(folder, skip_unreadable=True) == [0, 10, 20]


@pytest.mark.skipif(os.name != "posix", reason="forks, and reads the peak memory")
def test_the_benchmark_reports_each_task(capsys):
    from benchmarks.cost import image_loading

    image_loading.main(["--counts", "110", "--size", "8"])
    assert capsys.readouterr().out.count("| 110 |") == len(image_loading.TASKS)
