"""A folder of images with a subfolder for each class, with or without train/ and test/ above them.

Every run lists the folder to find its entry in the cache, so the listing does without torchvision's slow import.
Unlike torchvision's, it also skips hidden files and does not follow links in circles.
"""

import os
from pathlib import Path

import numpy as np

from thalweg.errors import InputError
from thalweg.trainables.data.cache import Dataset

type Listing = dict[str, list[Path]]  # the images of each class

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
    if test_only := sorted(test.keys() - images.keys()):
        raise InputError(f"The test class '{test_only[0]}' has no training images in {train}. Rename or remove it.")
    return images, test


def decode(train: Listing, test: Listing, size: int) -> Dataset:
    from thalweg.trainables.data.images import ListedImages  # imports torchvision, which cached data does not need

    classes = list(train)
    files = [(path, classes.index(name)) for part in (train, test) for name, paths in part.items() for path in paths]
    if not 8 <= size <= (MAX_BYTES / 3 / len(files)) ** 0.5:
        raise InputError(f"data.image_size={size} must be at least 8, and keep the images under 16 GB in all.")
    images = ListedImages(classes, files, size)
    x, y = images.as_array(), np.array(images.targets)
    is_grey = all((image == image[..., :1]).all() for image in x)
    if is_grey:
        x = x[..., :1]
    if not test:
        return Dataset.from_rows(x, y, classes)
    count = sum(map(len, train.values()))
    order = np.random.default_rng(0).permutation(count)  # the last rows are held out, and must be of all classes
    return Dataset(x[order], y[order], x[count:], y[count:], classes)
