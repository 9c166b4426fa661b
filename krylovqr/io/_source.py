"""Get at the bytes of a file: map it, decompress it, or pick it out of an archive."""

import bz2
import gzip
import io
import lzma
import mmap
import re
import tarfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, Literal

from ._limits import require_memory

Role = Literal["matrix", "right-hand side", "first guess"]

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_MATRIX_MEMBER = re.compile(r"[^.].*\.(mtx|mm|rb|hb|[rcpi][suhzr]a)", re.IGNORECASE)
_MEMBER_ENDINGS = {"matrix": "", "right-hand side": "_b", "first guess": "_x"}


@dataclass(frozen=True)
class Request:
    """What is wanted from a file, and the user's name for it there, if any."""

    role: Role
    variable: str | None = None


@dataclass(frozen=True)
class Source:
    """The content of a file. It is a memory map as long as it equals what is on disk."""

    path: Path
    content: bytes | mmap.mmap


def open_source(path: Path, request: Request) -> tuple[Source, Request]:
    """The content of `path` with compression and archiving undone, and what is wanted from it."""
    with path.open("rb") as file:
        content: bytes | mmap.mmap
        try:
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except (OSError, ValueError):  # pipes and empty files cannot be mapped
            content = file.read()
    for magic, decompressor in _DECOMPRESSORS.items():
        if re.match(magic, content[:8]):
            content = _decompress(decompressor, content[:])
            break
    if content[257:263] in (b"ustar\0", b"ustar "):
        content, request = _unpack(content[:], request), Request(request.role)
    if len(content) == 0:
        raise ValueError("the file is empty")
    return Source(path, content), request


def _decompress(decompressor: Callable[..., Any], packed: bytes) -> bytes:
    unpacked = io.BytesIO()
    try:
        with decompressor(io.BytesIO(packed)) as stream:
            while block := stream.read(2**22):
                unpacked.write(block)
                require_memory(2 * unpacked.tell(), "reading the decompressed file")
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"the compressed file is truncated or damaged ({error})") from None
    return unpacked.getvalue()


def _unpack(content: bytes, request: Request) -> bytes:
    """Cut one member out of a tar archive. Nothing is extracted, and links are not followed."""
    try:
        with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
            files = [member for member in archive if member.isfile() and not member.issparse()]
    except tarfile.TarError as error:
        raise ValueError(f"the archive is truncated or damaged ({error})") from None
    members = {PurePosixPath(member.name): member for member in files}
    member = members[_choose_member(list(members), request)]
    return content[member.offset_data : member.offset_data + member.size]


def _choose_member(names: list[PurePosixPath], request: Request) -> PurePosixPath:
    """SuiteSparse keeps the matrix in NAME/NAME.mtx, and its right-hand side in NAME_b.mtx."""
    fitting = [name for name in names if _MATRIX_MEMBER.fullmatch(name.name)]
    ending = _MEMBER_ENDINGS[request.role]
    expected = f"NAME{ending}.mtx"
    if request.variable is not None:
        expected = repr(request.variable)
        fitting = [name for name in fitting if request.variable in (name.stem, name.name)]
    else:
        own = [name for name in fitting if name.stem == name.parent.name]  # it may end in _b
        if ending:
            fitting = [name for name in fitting if name.stem.endswith(ending) and name not in own]
        else:
            fitting = [n for n in fitting if n in own or not n.stem.endswith("_b")] or fitting
        stems = {name.stem for name in fitting}
        # NAME_x, NAME_coord and the like accompany NAME.
        fitting = [n for n in fitting if not any(n.stem.startswith(f"{s}_") for s in stems)]
    if len(fitting) != 1:
        raise ValueError(
            f"expected one {request.role} ({expected}) in the archive, "
            f"which holds {[str(name) for name in names[:10]]}"
        )
    return fitting[0]
