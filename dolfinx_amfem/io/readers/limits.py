"""How far a file may grow in reading, so that a small one cannot fill the memory."""

from pathlib import Path

from dolfinx_amfem.mesh.raw import BadMesh

_FREE_BYTES, _GROWTH = 2**28, 200
_FREE_MEMBERS, _MEMBERS_PER_BYTE = 5 * 10**7, 10
_INCLUDES = 10_000


class Allowance:
    """What a file and those that it names have unpacked and generated so far."""

    def __init__(self, path: Path) -> None:
        self._files: set[Path] = set()
        self._stored = self._unpacked = self._members = self._includes = 0
        self.add_file(path)

    @property
    def most_bytes(self) -> int:
        """The limit of the unpacked size."""
        return _FREE_BYTES + _GROWTH * self._stored

    def add_file(self, path: Path) -> None:
        """Raise the limits by the size of a file, once however often it is named."""
        if (path := path.resolve()) not in self._files:
            self._files.add(path)
            self._stored += path.stat().st_size

    def unpack(self, size: int) -> None:
        """Count bytes that are about to be unpacked or repeated."""
        self._unpacked += size
        if self._unpacked > self.most_bytes:
            raise self.too_large()

    def too_large(self) -> BadMesh:
        """The error for an unpacked size beyond the limit."""
        return BadMesh(
            f"it unpacks to more than {self.most_bytes >> 20:,} MiB. The limit is "
            f"{_FREE_BYTES >> 20} MiB plus {_GROWTH} times its size on disk. If it is not damaged, "
            "save it without compression"
        )

    def generate(self, count: int) -> None:
        """Count members of sets that are given by a range or by the name of another set."""
        self._members += count
        if self._members > (most := _FREE_MEMBERS + _MEMBERS_PER_BYTE * self._unpacked):
            raise BadMesh(
                f"its sets are too large: by GENERATE and by naming each other they have more "
                f"members than the limit of {most:,}. End each range at the last number in use"
            )

    def include(self) -> None:
        """Count a file that is pasted into another."""
        self._includes += 1
        if self._includes > _INCLUDES:
            raise BadMesh(
                f"it includes files more often than the limit of {_INCLUDES:,} times. Write it as "
                "one file"
            )
