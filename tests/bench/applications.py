#!/usr/bin/env python3
"""The wear workloads that fio cannot express. Prints the bytes that a step passed to write()."""
import argparse
import os
import random
import sqlite3
from contextlib import closing
from pathlib import Path

FILES = 16000  # of 4 to 64 KiB, 530 MiB in all
REPLACEMENTS = 16000
ROWS = 150_000  # one to a page, 590 MiB in all
ROW_BYTES = 3000
TRANSACTIONS = 4000
ROWS_PER_TRANSACTION = 16


def pick(chance: random.Random, count: int) -> int:
    """Of all picks, 60% go to 2% of the items, 30% to another 18%, and 10% to the rest."""
    low, high = chance.choices(((0, 1), (1, 10), (10, 50)), weights=(6, 3, 1))[0]
    # Neighbours get different lifetimes, so that their position gives nothing away.
    return chance.randrange(count // 50) * 50 + chance.randrange(low, high)


def create_file(root: Path, number: int, chance: random.Random, durable: bool) -> None:
    path = root / f"d{number // 200}" / f"f{number}"
    path.parent.mkdir(exist_ok=True)
    path.unlink(missing_ok=True)
    with path.open("wb") as file:
        file.write(chance.randbytes(64) * chance.randint(64, 1024))
        if durable:
            file.flush()
            os.fsync(file.fileno())


def fill_files(root: Path, chance: random.Random) -> None:
    for number in range(FILES):
        create_file(root, number, chance, durable=number == FILES - 1)


def replace_files(root: Path, chance: random.Random) -> None:
    for _ in range(REPLACEMENTS):
        create_file(root, pick(chance, FILES), chance, durable=True)


def fill_database(root: Path, chance: random.Random) -> None:
    with closing(sqlite3.connect(root / "db")) as database, database:
        database.execute("create table t(k integer primary key, v)")
        database.executemany("insert into t values(?, ?)", (
            (row, chance.randbytes(ROW_BYTES // 100) * 100) for row in range(ROWS)))


def update_database(root: Path, chance: random.Random) -> None:
    with closing(sqlite3.connect(root / "db")) as database:
        database.execute("pragma journal_mode = wal")
        database.execute("pragma synchronous = full")
        for _ in range(TRANSACTIONS):
            with database:
                database.executemany("update t set v = ? where k = ?", (
                    (chance.randbytes(ROW_BYTES // 100) * 100, pick(chance, ROWS))
                    for _ in range(ROWS_PER_TRANSACTION)))


def bytes_written() -> int:
    return int(Path("/proc/self/io").read_text().partition("wchar:")[2].split()[0])


def main() -> None:
    steps = {step.__name__: step
             for step in (fill_files, replace_files, fill_database, update_database)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=steps)
    parser.add_argument("directory", type=Path)
    arguments = parser.parse_args()
    before = bytes_written()
    steps[arguments.step](arguments.directory, random.Random(arguments.step))
    print(bytes_written() - before)


if __name__ == "__main__":
    main()
