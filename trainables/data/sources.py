"""Finds a data set by name, downloads it if need be, and gives its entry in the cache."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from thalweg.errors import InputError, unknown
from thalweg.trainables.data import cache, image_folder, public, tables
from thalweg.trainables.data.download import Remote, download, partial_of


class MissingData(InputError):
    """A public data set is neither on disk nor downloadable."""


class Source(NamedTuple):
    """A public data set: the files that it consists of, where they come from, and how they are read.

    `remotes` is a function, since torchvision takes seconds to import and files on disk need no address.
    """

    folder: str  # below data_dir
    files: tuple[str, ...]
    remotes: Callable[[], dict[str, Remote]]  # by file name
    decode: Callable[[list[Path]], cache.Dataset]


SOURCES = {
    "mnist": Source("MNIST/raw", public.IDX_FILES, partial(public.idx_remotes, "MNIST"), public.mnist),
    "fashion_mnist": Source(
        "FashionMNIST/raw", public.IDX_FILES, partial(public.idx_remotes, "FashionMNIST"), public.mnist
    ),
    "cifar10": Source("", (public.CIFAR_ARCHIVE,), public.cifar10_remotes, public.cifar10),
    "adult": Source("adult", tuple(public.ADULT_SUMS), public.adult_remotes, public.adult),
}
EMBEDDED = {"digits": public.digits, "iris": public.iris}
NAMES = (*SOURCES, *EMBEDDED, "image_folder", "csv")


def _find(folder: Path, name: str) -> Path | None:
    plain = name.removesuffix(".gz")
    return next((path for path in (folder / plain, folder / f"{plain}.gz") if path.is_file()), None)


def _on_disk(name: str, data_dir: Path) -> list[Path] | None:
    """The data set's files, from the first usual location that has them all. Checksums are not verified."""
    source = SOURCES[name]
    layouts = [(folder, source.files) for folder in (data_dir / source.folder, data_dir / "raw", data_dir)]
    if name == "cifar10":
        unpacked = [(folder, public.CIFAR_BATCHES) for folder in (data_dir / public.CIFAR_FOLDER, data_dir)]
        layouts = unpacked + layouts
    for folder, names in layouts:
        files = [path for file in names if (path := _find(folder, file))]
        if len(files) == len(names):
            return files
    return None


def _downloaded(name: str, data_dir: Path) -> list[Path]:
    source = SOURCES[name]
    home = data_dir / source.folder
    wanted = [file for file in source.files if not _find(home, file)]
    # If some of the files are present, the user intends to use this data set, so no fallback is allowed.
    begun = len(wanted) < len(source.files) or (name == "cifar10" and (data_dir / public.CIFAR_FOLDER).exists())

    def refusal(cause: object, origin: str = "") -> InputError:
        return (InputError if begun else MissingData)(
            f"{name} is not in {data_dir} and could not be downloaded ({cause}). Put {', '.join(wanted)}{origin} "
            f"in {home}, or give data_dir=FOLDER, or use data=digits."
        )

    if os.environ.get("THALWEG_OFFLINE"):
        raise refusal("THALWEG_OFFLINE is set")
    remotes = source.remotes()
    for file in wanted:
        try:
            download(remotes[file], home / file)
        except OSError as error:
            if (draft := partial_of(home / file)).exists() and draft.stat().st_size:
                raise InputError(
                    f"The download of {name} stopped ({error}). What has arrived is kept in {draft}, and the same "
                    "command goes on from there. To do without it, use data=digits."
                ) from None
            raise refusal(error, f" from {remotes[file].urls[0].removesuffix(file)}") from None
    return [_find(home, file) or home / file for file in source.files]


def prepare(name: str, data_dir: Path, target: str | None = None, image_size: int = 32) -> str:
    """Decodes the data set unless it is cached already."""
    data_dir = data_dir.expanduser().resolve()
    if name in EMBEDDED:
        return cache.store(cache.entry_name(name, []), EMBEDDED[name])
    if name in SOURCES:
        files = _on_disk(name, data_dir) or _downloaded(name, data_dir)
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
