#!/usr/bin/env python3
"""Check QEMU's record of a guest's commands against a geometry.

The record is a -trace of the pci_nvme_* events, on namespaces of 4 KiB LBAs, or the log of a
blklogwrites node. Sizes are bytes. A check that has no commands to judge fails.
"""
import argparse
import collections
import re
import struct
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

LBA_BYTES = 4096
WRITE_LOG_MAGIC = 0x6A736677736872
WRITE_LOG_DISCARD = 4

Extent = tuple[int, int]  # offset and length

WRITE = re.compile(r"pci_nvme_write .* nsid (\d+) nlb \d+ count (\d+) lba (\w+)")
DEALLOCATE = re.compile(r"pci_nvme_dsm_deallocate slba (\d+) nlb (\d+)")
SUBMIT = re.compile(r"pci_nvme_io_cmd cid (\d+) nsid \w+ sqid (\d+)")
COMPLETE = re.compile(r"pci_nvme_enqueue_req_completion cid (\d+) cqid (\d+)")


@dataclass
class Record:
    writes: list[Extent] = field(default_factory=list)
    deallocations: list[Extent] = field(default_factory=list)
    written: collections.Counter[int] = field(default_factory=collections.Counter)  # by NSID
    most_in_flight: int = 0
    most_queues: int = 0  # with a command in flight at the same moment


def phase_lines(path: Path, phase: int | None) -> Iterator[str]:
    """Each Verify command starts a new phase."""
    current = 0
    with path.open(encoding="utf-8") as lines:
        for line in lines:
            current += "pci_nvme_verify " in line
            if phase in (None, current):
                yield line


def read_trace(path: Path, phase: int | None) -> Record:
    record = Record()
    in_flight: set[tuple[str, str]] = set()
    for line in phase_lines(path, phase):
        if match := WRITE.search(line):
            record.writes.append((int(match[3], 16) * LBA_BYTES, int(match[2])))
            record.written[int(match[1])] += int(match[2])
        elif match := DEALLOCATE.search(line):
            record.deallocations.append((int(match[1]) * LBA_BYTES, int(match[2]) * LBA_BYTES))
        elif match := SUBMIT.search(line):
            in_flight.add((match[1], match[2]))
            record.most_in_flight = max(record.most_in_flight, len(in_flight))
            record.most_queues = max(record.most_queues, len({queue for _, queue in in_flight}))
        elif match := COMPLETE.search(line):
            # Linux pairs each submission queue with the completion queue of the same number.
            in_flight.discard((match[1], match[2]))
    return record


def read_write_log(path: Path) -> Record:
    """A header sector, then a sector for each entry, followed by its data."""
    record = Record()
    with path.open("rb") as log:
        magic, _, entries, sector_bytes = struct.unpack("<QQQI", log.read(28))
        if magic != WRITE_LOG_MAGIC:
            sys.exit(f"{path}: not a write log")
        position = sector_bytes
        for _ in range(entries):
            log.seek(position)
            first, count, flags = struct.unpack("<QQQ", log.read(24))
            extent = (first * sector_bytes, count * sector_bytes)
            position += sector_bytes
            if flags & WRITE_LOG_DISCARD:
                record.deallocations.append(extent)
            elif count:
                record.writes.append(extent)
                position += extent[1]
    return record


def rejoin(extents: list[Extent], unit: int) -> list[Extent]:
    """Join the pieces that meet inside a unit, in whatever order they arrived."""
    whole: list[Extent] = []
    pieces: list[Extent] = []
    for offset, length in extents:
        for other in list(pieces):
            if sum(other) == offset and offset % unit or \
                    offset + length == other[0] and other[0] % unit:
                pieces.remove(other)
                offset, length = min(offset, other[0]), length + other[1]
        (pieces if offset % unit or length % unit else whole).append((offset, length))
    return whole + pieces


def check_units(kind: str, extents: list[Extent], unit: int) -> Iterator[str]:
    stray = [(offset, length) for offset, length in extents if offset % unit or length % unit]
    if stray:
        yield (f"{len(stray)} of {len(extents)} {kind} are off the unit of {unit}, "
               f"first {stray[0][1]} bytes at {stray[0][0]}")
    # mkfs deallocates the whole device, so one alone does not show that the log does.
    if len(extents) < 10:
        yield f"only {len(extents)} {kind} to judge"


def check_write_size(writes: list[Extent], size: int) -> Iterator[str]:
    full = sum(length for offset, length in writes if offset % size == 0 and length % size == 0)
    total = sum(length for _, length in writes)
    print(f"{full / max(total, 1):.1%} of the bytes are in whole, aligned writes of {size}")
    if 2 * full <= total:
        yield f"most bytes are not in commands of the write size {size}"


def findings(record: Record, wanted: argparse.Namespace) -> Iterator[str]:
    if wanted.write_unit:
        yield from check_units("writes", record.writes, wanted.write_unit)
    if wanted.deallocate_unit:
        unit = wanted.deallocate_unit
        extents = rejoin(record.deallocations, unit) if wanted.rejoin else record.deallocations
        yield from check_units("deallocations", extents, unit)
    if wanted.write_size:
        yield from check_write_size(record.writes, wanted.write_size)
    if sum(total >= wanted.bytes_each for total in record.written.values()) < wanted.namespaces:
        yield f"fewer than {wanted.namespaces} namespaces took {wanted.bytes_each} bytes"
    if record.most_in_flight < wanted.in_flight:
        yield f"never {wanted.in_flight} commands in flight"
    if record.most_queues < wanted.queues:
        yield f"never {wanted.queues} queues busy at once"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=Path)
    parser.add_argument("--format", choices=("trace", "write-log"), default="trace")
    parser.add_argument("--phase", type=int, help="only what follows the Nth Verify command")
    parser.add_argument("--rejoin", action="store_true",
                        help="judge deallocations that a layer in between has cut up as one")
    for option, meaning in (
        ("--write-unit", "every write starts on, and is a multiple of, this"),
        ("--write-size", "most bytes go out in whole multiples of this"),
        ("--deallocate-unit", "every deallocation starts on, and is a multiple of, this"),
        ("--namespaces", "at least this many were written to"),
        ("--bytes-each", "and took at least this much each"),
        ("--in-flight", "at least this many commands were in flight at once"),
        ("--queues", "at least this many queues were busy at once"),
    ):
        parser.add_argument(option, type=int, default=0, metavar="N", help=meaning)
    wanted = parser.parse_args()

    if wanted.format == "trace":
        record = read_trace(wanted.record, wanted.phase)
        print(f"bytes by NSID: {dict(record.written)}; at most {record.most_in_flight} commands "
              f"in flight, and {record.most_queues} busy queues")
    else:
        record = read_write_log(wanted.record)
    print(f"{len(record.writes)} writes, {len(record.deallocations)} deallocations")
    faults = list(findings(record, wanted))
    for fault in faults:
        print(f"audit: {fault}", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
