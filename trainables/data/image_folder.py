"""A folder of images with a subfolder for each class, with or without train/ and test/ above them."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from thalweg.errors import InputError
from thalweg.trainables.data.cache import Dataset

Listing: TypeAlias = dict[str, list[Path]]  # the images of each class

SUFFIXES = {".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}
MIN_IMAGES = 12
MAX_BYTES = 16 * 2**30


def _subfolders(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if not p.name.startswith((".", "__")) and p.is_dir())


def _classes(folder: Path) -> Listing:
    listing = {}
    for sub in _subfolders(folder):
        names = (
            Path(root, name)
            for root, _, files in os.walk(sub)
            if not any(part.startswith(".") for part in Path(root).relative_to(sub).parts)
            for name in files
            if not name.startswith(".") and os.path.splitext(name)[1].lower() in SUFFIXES
        )
        if images := sorted(names, key=str):
            listing[sub.name] = images
    return listing


def list_images(root: Path) -> tuple[Listing, Listing]:
    """The training images and the test images, of which there may be none."""
    if not root.is_dir():
        raise InputError(f"The folder {root} does not exist. Give data_dir=FOLDER, laid out as FOLDER/CLASS/x.jpg.")
    subs = {sub.name.lower(): sub for sub in _subfolders(root)}
    train = next((subs[name] for name in ("train", "training") if name in subs), None)
    if train is None and len(subs) == 1 and _subfolders(only := next(iter(subs.values()))):
        return list_images(only)  # an archive that unpacked into a folder of its own
    others = (_classes(subs[name]) for name in ("test", "testing", "val", "valid", "validation") if name in subs)
    images, test = _classes(train or root), next(filter(None, others), {}) if train else {}
    count = sum(map(len, images.values()))
    if len(images) < 2 or count < MIN_IMAGES:
        raise InputError(
            f"{train or root} has {count} images in {len(images)} class folders. At least {MIN_IMAGES} in 2 are "
            "needed, as data_dir/CLASS/x.jpg or data_dir/train/CLASS/x.jpg."
        )
    if strangers := sorted(test.keys() - images.keys()):
        raise InputError(f"The test class '{strangers[0]}' has no training images in {train}. Rename or remove it.")
    return images, test


def _read(path: Path, size: int) -> NDArray[Any]:
    """The centre square, resized, as RGB."""
    try:
        with Image.open(path) as opened:
            opened.draft(None, (2 * size, 2 * size))
            image = ImageOps.exif_transpose(opened)
            if image.mode.startswith(("I", "F")):  # converting 16 bits or floats would clip them
                pixels = np.asarray(image, dtype=float)
                top = 65535 if pixels.max() > 255 or "16" in image.mode else 255 if pixels.max() > 1 else 1
                image = Image.fromarray(np.clip(pixels * 255 / top, 0, 255).astype(np.uint8))
            if image.has_transparency_data:
                image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
            image = image.convert("RGB")
            return np.asarray(image if image.size == (size, size) else ImageOps.fit(image, (size, size)))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"The image {path} cannot be read ({error}). Replace or remove it.") from None


def decode(train: Listing, test: Listing, size: int) -> Dataset:
    classes = list(train)
    files = [(path, classes.index(name)) for part in (train, test) for name, paths in part.items() for path in paths]
    if not 8 <= size <= (MAX_BYTES / 3 / len(files)) ** 0.5:
        raise InputError(f"data.image_size={size} must be at least 8, and keep the images under 16 GB in all.")
    x, y = np.empty((len(files), size, size, 3), dtype=np.uint8), np.array([label for _, label in files])

    def read_block(first: int) -> None:
        for k in range(first, min(first + 500, len(files))):
            x[k] = _read(files[k][0], size)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        list(pool.map(read_block, range(0, len(files), 500)))
    if all((image == image[..., :1]).all() for image in x):
        x = x[..., :1]
    if not test:
        return Dataset.from_rows(x, y, classes)
    count = sum(map(len, train.values()))
    order = np.random.default_rng(0).permutation(count)  # the last rows are held out, and must be of all classes
    return Dataset(x[order], y[order], x[count:], y[count:], classes)
