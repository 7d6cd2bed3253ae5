#!/usr/bin/env python3
"""Measure how hintfs scales on a sparse 8 TiB image. Needs root, and hintfs on the PATH.

It makes a tenth of the files, measures, makes the rest and measures again. A third of the files
are in one directory and the others in directories of 1,000. Each measurement starts on a fresh
mount, works on 30,000 files, and ends with a syncing of the volume. The files are first neighbours
in the order of their making, and then chosen at random.
"""
import argparse
import os
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from mounted import Mounted, timed

SEED = 1
SAMPLE = 30000
PER_DIRECTORY = 1000


def name(number: int) -> str:
    directory = f"d{number // PER_DIRECTORY}" if number % 3 else "big"
    return f"{directory}/file-{number}"


def populate(root: Path, first: int, end: int) -> None:
    (root / "big").mkdir(exist_ok=True)
    for number in range(first, end):
        if number % PER_DIRECTORY == 0:
            os.mkdir(f"{root}/d{number // PER_DIRECTORY}")
        os.mknod(f"{root}/{name(number)}")


def sync(root: Path) -> None:
    descriptor = os.open(root, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


OPERATIONS: dict[str, Callable[[str], object]] = {
    "stat": os.stat,
    "create": lambda path: os.mknod(path + ".new"),
    "rename": lambda path: os.rename(path + ".new", path + ".old"),
    "unlink": lambda path: os.unlink(path + ".old"),
}


def measure(volume: Mounted, files: int) -> dict[str, float]:
    count = min(SAMPLE, files // 2)
    samples = {"in order": list(range(files // 2, files // 2 + count)),
               "at random": random.Random(SEED).sample(range(files), count)}
    row = {"fsck, s": timed("fsck.hintfs", "-nf", volume.image)}
    for order, chosen in samples.items():
        paths = [f"{volume.path}/{name(number)}" for number in chosen]
        for label, operation in OPERATIONS.items():
            row["clean mount, s"] = volume.mount()
            start = time.perf_counter()
            for path in paths:
                operation(path)
            sync(volume.path)
            row[f"{label} {order}, us"] = (time.perf_counter() - start) / count * 1e6
            volume.unmount()
    return row


def grow(volume: Mounted, first: int, end: int) -> dict[str, float]:
    """Ends in a crash, so that the next mount has a journal to replay."""
    volume.mount()
    start = time.perf_counter()
    populate(volume.path, first, end)
    sync(volume.path)
    row = {
        "populate, us for each file": (time.perf_counter() - start) / (end - first) * 1e6,
        "daemon's peak, MiB": volume.peak_mib(),
        "256 MiB + 100 B for each file made": 256 + 100 * (end - first) / 2**20,
    }
    volume.kill()
    row["mount after a crash, s"] = volume.mount()
    volume.unmount()
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", default="/var/tmp", help="where to put the image")
    parser.add_argument("--files", type=int, default=3_000_000)
    arguments = parser.parse_args()
    few, many = arguments.files // 10, arguments.files

    with tempfile.TemporaryDirectory(dir=arguments.dir) as path, Mounted(Path(path)) as volume:
        print(f"seed {SEED}; mkfs: {timed('mkfs.hintfs', '--size', '8T', volume.image):.2f} s\n")
        before = grow(volume, 0, few) | measure(volume, few)
        after = grow(volume, few, many) | measure(volume, many)
    print(f"| | {few:,} files | {many:,} files | ratio |\n|---|---|---|---|")
    for label, value in before.items():
        print(f"| {label} | {value:.2f} | {after[label]:.2f} | {after[label] / value:.2f} |")


if __name__ == "__main__":
    main()
