#!/usr/bin/env python3
"""Measure hintfs's latency while it cleans, and while another process syncs. Needs root.

A file takes 80% of what df offers and is overwritten in random 4 KiB blocks, first to bring the
cleaner to its steady state and then to be measured. The lookups and reads that follow get past the
kernel's caches, so that each is a request which the daemon answers from memory.
"""
import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from mounted import Mounted, timed

PERCENTILES = (50, 99, 99.9)
PROBES = 50000
IDLE_SECONDS = 10


def print_row(label: str, microseconds: list[float]) -> None:
    print(f"| {label} | {' | '.join(f'{value:,.0f}' for value in microseconds)} |", flush=True)


def overwrite(volume: Mounted, scratch: Path, seconds: int) -> list[float]:
    """Prints the latency, and returns each second's MiB/s."""
    space = os.statvfs(volume.path)
    size = space.f_bavail * space.f_frsize * 4 // 5 // 2**20
    job = ["fio", "--name=w", f"--filename={volume.path}/file", f"--size={size}m",
           "--fallocate=none", "--output-format=json", f"--output={scratch}/fio.json"]
    random_job = [*job, "--rw=randwrite", "--bs=4k", "--norandommap", "--randrepeat=0"]
    timed(*job, "--rw=write", "--bs=1m")
    timed(*random_job)
    timed(*random_job, "--time_based", f"--runtime={seconds}", "--log_avg_msec=1000",
          f"--write_bw_log={scratch}/fio")
    latency = json.loads((scratch / "fio.json").read_text())["jobs"][0]["write"]["clat_ns"]
    print_row("4 KiB overwrite, cleaning",
              [latency["percentile"][f"{p:f}"] / 1000 for p in PERCENTILES]
              + [latency["max"] / 1000])
    lines = (scratch / "fio_bw.1.log").read_text().splitlines()
    return [int(line.split(",")[1]) / 1024 for line in lines]


def probe(label: str, operation: Callable[[int], object]) -> None:
    samples = []
    for number in range(PROBES):
        start = time.perf_counter_ns()
        operation(number)
        samples.append((time.perf_counter_ns() - start) / 1000)
    samples.sort()
    print_row(label, [samples[int(len(samples) * p / 100)] for p in PERCENTILES] + samples[-1:])


def probe_both(root: Path, suffix: str) -> None:
    (root / "small").write_bytes(b"x" * 512)
    descriptor = os.open(root / "small", os.O_RDONLY | os.O_DIRECT)
    probe(f"lookup, {suffix}", lambda number: os.access(f"{root}/{suffix}{number}", os.F_OK))
    probe(f"read, {suffix}", lambda _: os.pread(descriptor, 512, 0))
    os.close(descriptor)


def idle(volume: Mounted) -> str:
    time.sleep(IDLE_SECONDS)
    cpu_seconds, modified_ns = volume.cpu_seconds(), volume.image.stat().st_mtime_ns
    time.sleep(IDLE_SECONDS)
    written = volume.image.stat().st_mtime_ns != modified_ns
    return (f"Idle for {IDLE_SECONDS} s: {volume.cpu_seconds() - cpu_seconds:.2f} s of CPU, and "
            f"the image was {'' if written else 'not '}written.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", default="/var/tmp", help="where to put the 2 GiB image")
    parser.add_argument("--seconds", type=int, default=30)
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory(dir=arguments.dir) as path, Mounted(Path(path)) as volume:
        timed("mkfs.hintfs", "--size", "2G", volume.image)
        volume.mount()
        print("| microseconds | p50 | p99 | p99.9 | most |\n|---|---|---|---|---|")
        rates = overwrite(volume, Path(path), arguments.seconds)
        rest = idle(volume)
        probe_both(volume.path, "alone")
        with subprocess.Popen(["fio", "--name=s", f"--filename={volume.path}/log", "--size=8m",
                               "--rw=write", "--bs=4k", "--fsync=1", "--time_based", "--thread",
                               "--runtime=600", "--output=/dev/null"],
                              stdout=subprocess.DEVNULL) as syncer:
            time.sleep(1)
            probe_both(volume.path, "beside fsync")
            syncer.terminate()
        volume.unmount()
    print(f"\nOverwrites each second, in MiB: least {min(rates):.0f}, "
          f"median {statistics.median(rates):.0f}, most {max(rates):.0f}.\n{rest}")


if __name__ == "__main__":
    main()
