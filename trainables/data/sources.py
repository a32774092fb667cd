"""Finds a data set by name, downloads it if need be, and gives its entry in the cache."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from thalweg.errors import InputError, unknown
from thalweg.trainables.data import cache, image_folder, public, tables
from thalweg.trainables.data.download import download


class MissingData(InputError):
    """A public data set is neither on disk nor downloadable."""


class Source(NamedTuple):
    folder: str  # below data_dir
    url: str
    checksums: dict[str, str]  # of the files to download
    decode: Callable[[list[Path]], cache.Dataset]


def _idx_files(*checksums: str) -> dict[str, str]:
    names = [f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")]
    return dict(zip(names, checksums, strict=True))


SOURCES = {
    "mnist": Source(
        "MNIST/raw",
        "https://ossci-datasets.s3.amazonaws.com/mnist/",
        _idx_files(
            "f68b3c2dcbeaaa9fbdd348bbdeb94873",
            "d53e105ee54ea40749a09fcbcd1e9432",
            "9fb629c4189551a2d022fa330f9573f3",
            "ec29112dd5afa0611ce80d1b7f02629c",
        ),
        public.mnist,
    ),
    "fashion_mnist": Source(
        "FashionMNIST/raw",
        "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/",
        _idx_files(
            "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
            "25c81989df183df01b3e8a0aad5dffbe",
            "bef4ecab320f06d8554ea6380940ec79",
            "bb300cfdad3c16e7a12a480ee83cd310",
        ),
        public.mnist,
    ),
    "cifar10": Source(
        "",
        "https://www.cs.toronto.edu/~kriz/",
        {"cifar-10-python.tar.gz": "c58f30108f718f92721af3b95e74349a"},
        public.cifar10,
    ),
    "adult": Source(
        "adult",
        "https://archive.ics.uci.edu/ml/machine-learning-databases/adult/",
        {
            "adult.data": "5b00264637dbfec36bdeaab5676b0b309ff9eb788d63554ca0a249491c86603d",
            "adult.test": "a2a9044bc167a35b2361efbabec64e89d69ce82d9790d2980119aac5fd7e9c05",
        },
        public.adult,
    ),
}
EMBEDDED = {"digits": public.digits, "iris": public.iris}
NAMES = (*SOURCES, *EMBEDDED, "image_folder", "csv")


def _find(folder: Path, name: str) -> Path | None:
    plain = name.removesuffix(".gz")
    return next((path for path in (folder / plain, folder / f"{plain}.gz") if path.is_file()), None)


def _public_files(name: str, data_dir: Path) -> list[Path]:
    source = SOURCES[name]
    layouts = [(folder, list(source.checksums)) for folder in (data_dir / source.folder, data_dir / "raw", data_dir)]
    if name == "cifar10":
        layouts = [(f, list(public.CIFAR_BATCHES)) for f in (data_dir / "cifar-10-batches-py", data_dir)] + layouts
    for folder, names in layouts:
        if len(files := [path for file in names if (path := _find(folder, file))]) == len(names):
            return files
    home = data_dir / source.folder
    wanted = [file for file in source.checksums if not _find(home, file)]
    try:
        for file in wanted:
            download(source.url + file, home / file, source.checksums[file])
    except OSError as error:
        partial = len(wanted) < len(source.checksums) or (name == "cifar10" and layouts[0][0].exists())
        raise (InputError if partial else MissingData)(
            f"{name} is not in {data_dir} and could not be downloaded ({error}). Put {', '.join(wanted)} "
            f"from {source.url} in {home}, or give data_dir=FOLDER, or use data=digits."
        ) from None
    return _public_files(name, data_dir)


def prepare(name: str, data_dir: Path, target: str | None = None, image_size: int = 32) -> str:
    """Decodes the data set unless it is cached already."""
    data_dir = data_dir.expanduser().resolve()
    if name in EMBEDDED:
        return cache.store(cache.entry_name(name, []), EMBEDDED[name])
    if name in SOURCES:
        files = _public_files(name, data_dir)
        return cache.store(cache.entry_name(name, files), lambda: SOURCES[name].decode(files))
    if name == "image_folder":
        train, test = image_folder.list_images(data_dir)
        files = [path for part in (train, test) for paths in part.values() for path in paths]
        entry = cache.entry_name(name, files, image_size)
        return cache.store(entry, lambda: image_folder.decode(train, test, image_size))
    if name == "csv":
        files = [data_dir] if data_dir.is_file() else sorted(data_dir.glob("*.[cC][sS][vV]"))
        if len(files) != 1:
            raise InputError(f"There are {len(files)} CSV files at {data_dir}. Name one with data_dir=FILE.csv.")
        return cache.store(cache.entry_name(name, files, target), lambda: tables.csv_dataset(files[0], target))
    raise unknown("data set", name, NAMES)
