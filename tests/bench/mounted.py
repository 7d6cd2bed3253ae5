"""A hintfs volume on an image file, for the benchmarks that measure hintfs alone."""
import os
import subprocess
import sys
import time
from pathlib import Path

MOUNT_SECONDS = 60


def timed(*command: str | Path) -> float:
    """Runs a command, which must succeed, and returns its seconds."""
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        sys.exit(f"{command[0]}: {done.stdout}{done.stderr}")
    return time.perf_counter() - start


class Mounted:
    def __init__(self, directory: Path) -> None:
        self.image = directory / "image"
        self.path = directory / "mount"
        self.daemon: subprocess.Popen[bytes] | None = None
        self.path.mkdir()

    def __enter__(self) -> "Mounted":
        return self

    def __exit__(self, *_: object) -> None:
        if self.daemon:
            self.kill()

    def mount(self) -> float:
        """Returns the seconds until the volume answers."""
        start = time.perf_counter()
        self.daemon = subprocess.Popen(["hintfs", "-f", "-o", "noatime", self.image, self.path])
        while not self.path.is_mount():
            if self.daemon.poll() is not None or time.perf_counter() > start + MOUNT_SECONDS:
                sys.exit(f"{self.image}: no mount")
            time.sleep(0.002)
        return time.perf_counter() - start

    def unmount(self) -> None:
        assert self.daemon
        timed("umount", self.path)
        if self.daemon.wait():
            sys.exit(f"hintfs ended with {self.daemon.returncode}")
        self.daemon = None

    def kill(self) -> None:
        assert self.daemon
        self.daemon.kill()
        self.daemon.wait()
        self.daemon = None
        subprocess.run(["umount", "-l", self.path], check=False)

    def proc(self, name: str) -> str:
        assert self.daemon
        return Path(f"/proc/{self.daemon.pid}/{name}").read_text()

    def peak_mib(self) -> float:
        return int(self.proc("status").partition("VmHWM:")[2].split()[0]) / 1024

    def cpu_seconds(self) -> float:
        fields = self.proc("stat").rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
