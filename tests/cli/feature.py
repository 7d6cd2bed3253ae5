#!/usr/bin/env python3
"""Give an image an incompatible feature that no version knows, as a later mkfs might."""
import struct
import sys

MAGIC = b"hintfs\r\n"
SUPER_BYTES = 4096
SEARCH_BYTES = 2 << 20
CHECKSUM_OFFSET = 8
INCOMPAT_OFFSET = 112


def crc32c(data: bytes) -> int:
    crc = 0xffffffff
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82f63b78 if crc & 1 else 0)
    return crc ^ 0xffffffff


def main() -> None:
    with open(sys.argv[1], "r+b") as image:
        data = bytearray(image.read(SEARCH_BYTES + SUPER_BYTES))
        for start in range(0, SEARCH_BYTES, 512):
            if data.startswith(MAGIC, start):
                struct.pack_into("<Q", data, start + INCOMPAT_OFFSET, 1 << 63)
                covered = bytes(data[start + CHECKSUM_OFFSET + 4:start + SUPER_BYTES])
                struct.pack_into("<I", data, start + CHECKSUM_OFFSET, crc32c(covered))
        image.seek(0)
        image.write(data)


if __name__ == "__main__":
    main()
