"""Reads image files of any size and colour mode as RGB squares, through torchvision's ImageFolder."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps
from torchvision.datasets import ImageFolder
from torchvision.transforms import Compose
from torchvision.transforms.v2.functional import grayscale_to_rgb

from thalweg.errors import InputError

BLOCK = 500  # images that a thread reads in one go
MAX_THREADS = 8


def _open_upright(path: Path, size: int) -> Image.Image:
    with Image.open(path) as opened:
        opened.draft(None, (2 * size, 2 * size))  # a large JPEG decodes much faster at a fraction of its size
        return ImageOps.exif_transpose(opened)


def _eight_bits(image: Image.Image) -> Image.Image:
    """Rescales 16-bit and floating-point images, which a conversion to RGB would clip."""
    if not image.mode.startswith(("I", "F")):
        return image
    pixels = np.asarray(image, dtype=float)
    brightest = pixels.max()
    if brightest > 255 or "16" in image.mode:
        white = 65535
    elif brightest > 1:
        white = 255
    else:
        white = 1
    return Image.fromarray(np.clip(pixels * 255 / white, 0, 255).astype(np.uint8))


def _on_white(image: Image.Image) -> Image.Image:
    if not image.has_transparency_data:
        return image
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))


def _centre_square(image: Image.Image, size: int) -> Image.Image:
    """Avoids Resize and CenterCrop, which round the crop to whole pixels and would change stored runs' fingerprints."""
    return image if image.size == (size, size) else ImageOps.fit(image, (size, size))


class ListedImages(ImageFolder):
    """An ImageFolder of files that have been listed already, each with the number of its class."""

    def __init__(self, classes: list[str], files: list[tuple[Path, int]], size: int) -> None:
        self._classes, self._files, self._size = classes, files, size
        transform = Compose([_eight_bits, _on_white, grayscale_to_rgb, partial(_centre_square, size=size)])
        super().__init__("", transform, loader=partial(_open_upright, size=size))

    def find_classes(self, directory: str) -> tuple[list[str], dict[str, int]]:
        return self._classes, {name: number for number, name in enumerate(self._classes)}

    def make_dataset(self, *arguments: Any, **options: Any) -> list[tuple[Path, int]]:
        return self._files

    def as_array(self) -> NDArray[np.uint8]:
        """All images, as (n, height, width, 3) bytes."""
        pixels = np.empty((len(self), self._size, self._size, 3), dtype=np.uint8)

        def read_block(first: int) -> None:
            for row in range(first, min(first + BLOCK, len(self))):
                pixels[row] = self._pixels(row)

        with ThreadPoolExecutor(min(os.cpu_count() or 1, MAX_THREADS)) as pool:
            list(pool.map(read_block, range(0, len(self), BLOCK)))
        return pixels

    def _pixels(self, row: int) -> NDArray[np.uint8]:
        try:
            image, _ = self[row]
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            path, _ = self.samples[row]
            raise InputError(f"The image {path} cannot be read ({error}). Replace or remove it.") from None
        return np.asarray(image)
