"""The structures and constants that docs/format.md describes.

Run as a program with the path of disk.h, it prints C that compiles only if the two agree.
"""

import re
import sys
from dataclasses import dataclass
from pathlib import Path

TEXT = (Path(__file__).resolve().parents[2] / "docs" / "format.md").read_text(encoding="utf-8")
NUMBER = r"(0x[0-9a-f]+|\d+)"
# These only give names to what the tables already say, or to what a program knows.
UNLISTED = re.compile(
    r"HINTFS_.*|FEATURES_.*|(UUID|LABEL|SUPER)_BYTES|STORED_HINTS|SUPER_MAGIC|STREAM_COUNT"
    r"|INODE_USER_FLAGS"
)


@dataclass
class Structure:
    size: int
    fields: dict[str, range]


def read_structures() -> dict[str, Structure]:
    structures = {}
    tables = re.findall(r"^`struct disk_(\w+)`, (\d+) bytes:\n\n((?:\|.*\n)+)", TEXT, re.M)
    for name, size, table in tables:
        rows = re.findall(r"^\| (\d+) \| (\d+) \| `(\w+)` \|", table, re.M)
        fields = {field: range(int(at), int(at) + int(length)) for at, length, field in rows}
        structures[name] = Structure(int(size), fields)
    return structures


STRUCTURES = read_structures()
CONSTANTS = {
    name: int(value, 0)
    for name, value in re.findall(rf"`([A-Z]+_[A-Z_]+)`\s[=|]\s{NUMBER}", TEXT)
}


def complaints(header: str) -> list[str]:
    """What the page leaves out."""
    found = [
        f"struct disk_{name}"
        for name in re.findall(r"^struct disk_(\w+) \{", header, re.M)
        if name not in STRUCTURES
    ]
    found += [
        name
        for name in re.findall(r"^(?:#define |\t)([A-Z]+_[A-Z_]+)\b", header, re.M)
        if name not in CONSTANTS and not UNLISTED.fullmatch(name)
    ]
    for name, structure in STRUCTURES.items():
        if [at for field in structure.fields.values() for at in field] != [*range(structure.size)]:
            found.append(f"some bytes of struct disk_{name}")
    return found


def main() -> None:
    header = Path(sys.argv[1])
    missing = complaints(header.read_text(encoding="utf-8"))
    if missing:
        sys.exit("docs/format.md lacks " + ", ".join(missing))
    claims = [f"{name} == {value}ULL" for name, value in CONSTANTS.items()]
    for name, structure in STRUCTURES.items():
        claims.append(f"sizeof(struct disk_{name}) == {structure.size}")
        for field, span in structure.fields.items():
            claims.append(f"offsetof(struct disk_{name}, {field}) == {span.start}")
            claims.append(f"sizeof(((struct disk_{name} *)0)->{field}) == {len(span)}")
    print(f'#include <stddef.h>\n#include "{header.resolve()}"')
    for claim in claims:
        print(f'static_assert({claim}, "docs/format.md says that {claim}");')


if __name__ == "__main__":
    main()
