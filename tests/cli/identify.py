#!/usr/bin/env python3
"""Write the Identify pages of a row of drives.tsv, as nvme-cli would save them.

Usage: identify.py DRIVES.TSV DIRECTORY

Each row gets a subdirectory, which also holds the hints it should decode to in expected.json.
"""
import csv
import json
import struct
import sys
from pathlib import Path

PAGE_BYTES = 4096
CAPACITY_BYTES = 1 << 40
DECODED = ("write_granularity", "write_alignment", "optimal_write", "deallocate_granularity",
           "deallocate_alignment", "io_boundary")


def page(*fields: tuple[int, str, int]) -> bytes:
    """A page of zeros but for each (offset, format, value)."""
    data = bytearray(PAGE_BYTES)
    for offset, code, value in fields:
        struct.pack_into("<" + code, data, offset, value)
    return bytes(data)


def write_drive(row: dict[str, str], directory: Path) -> None:
    def raw(name: str) -> int:
        return int(row[name], 0)

    nvm_set = 1 if raw("set_ows") else 0
    pages = {
        "id-ns.bin": page((0, "Q", CAPACITY_BYTES // raw("lba")), (24, "B", raw("nsfeat")),
                          (46, "H", raw("noiob")), (64, "H", raw("npwg")), (66, "H", raw("npwa")),
                          (68, "H", raw("npdg")), (70, "H", raw("npda")), (72, "H", raw("nows")),
                          (100, "H", nvm_set), (130, "B", raw("lba").bit_length() - 1)),
        "id-ctrl.bin": page((77, "B", 7), (96, "I", nvm_set << 2), (520, "H", 1 << 2)),
        "nvm-id-ns.bin": page((268, "I", raw("npdgl")), (284, "I", raw("npdal"))),
        "nvmset.bin": page((0, "B", nvm_set), (128, "H", nvm_set), (140, "I", raw("set_ows"))),
    }
    directory.mkdir(parents=True)
    for name, data in pages.items():
        (directory / name).write_bytes(data)
    expected = {key: None if row[key] == "-" else raw(key) for key in DECODED}
    expected |= {"lba_size": raw("lba"), "nvm_set": nvm_set or None}
    (directory / "expected.json").write_text(json.dumps(expected))


def main() -> None:
    lines = Path(sys.argv[1]).read_text().splitlines()
    for row in csv.DictReader((line for line in lines if line[:1] != "#"), delimiter="\t"):
        write_drive(row, Path(sys.argv[2]) / row["name"])


if __name__ == "__main__":
    main()
