"""Bytes and text in and out: the one place that decompresses, decodes and replaces files."""

import codecs
import gzip
import io
import lzma
import os
import secrets
import tarfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar, cast

from sparsezv.errors import InputError, OutOfTimeError
from sparsezv.expressions.syntax import CHECKPOINT_EVERY
from sparsezv.runtime import memory
from sparsezv.runtime.progress import checkpoint

T = TypeVar("T")
PathLike: TypeAlias = str | os.PathLike[str]

COMPRESSED = (".gz", ".xz")
#: Against decompression bombs, a file may expand to the greater of the two. The ratio is a
#: heuristic, set well below the 1,000 that gzip reaches on a constant.
_FREE_SIZE, _MAX_RATIO = 2**27, 250
_PIECE = 2**19  # bytes between checkpoints: a fraction of a second even for xz
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PLAIN = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""})


def interruptible(items: Iterable[T], message: str) -> Iterator[T]:
    """The items, with checkpoints between them."""
    for count, item in enumerate(items, 1):
        if count % CHECKPOINT_EVERY == 0:
            checkpoint(message)
        yield item


def bare(path: Path) -> Path:
    """The path without a suffix for compression."""
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED else path


def suffix(path: Path) -> str:
    return bare(path).suffix.lower()


def expansion_limit(size: int) -> int:
    return max(_FREE_SIZE, _MAX_RATIO * size)


def read_bytes(path: Path) -> bytes:
    """The content, decompressed if its first bytes say gzip or xz."""
    try:
        if path.is_char_device():
            raise InputError(f"{path}: this is a device, not a file")
        memory.require(2 * path.stat().st_size, f"reading {path}")
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', 'cannot be read')}") from None
    if not data.startswith((b"\x1f\x8b", b"\xfd7zXZ\0")):
        return data
    limit, result = expansion_limit(len(data)), io.BytesIO()
    try:
        with (gzip.open if data[0] == 0x1F else lzma.open)(io.BytesIO(data)) as stream:
            while piece := stream.read(_PIECE):
                result.write(piece)
                checkpoint(f"decompressing {path.name}")
                memory.require(result.tell(), f"decompressing {path}")
                if result.tell() > limit:
                    raise InputError(
                        f"{path}: expands to over {limit / 1e6:.0f} MB, more than {_MAX_RATIO} "
                        "times its size; decompress it yourself if you trust it"
                    )
    except OutOfTimeError:  # which is an OSError too
        raise
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path}: the compressed data is damaged or cut short ({error})") from None
    return result.getvalue()


def is_tar(data: bytes) -> bool:
    return data[257:262] == b"ustar"


def tar_members(data: bytes) -> dict[str, memoryview]:
    """Views of the regular files in an archive. Nothing is written to disk."""
    members = {}
    try:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            for member in archive:
                if member.isfile() and not member.issparse():
                    content = memoryview(data)[
                        member.offset_data : member.offset_data + member.size
                    ]
                    members[member.name.removeprefix("./").lstrip("/")] = content
    except (tarfile.TarError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"the archive is damaged or cut short ({error})") from None
    return members


def as_utf8(data: bytes) -> bytes:
    """Text in any common encoding, as UTF-8 with plain spaces, minus signs and line ends."""
    if is_tar(data) and len(members := tar_members(data)) == 1:
        data = bytes(*members.values())
    if not data.isascii() or b"\0" in data:
        data = _decoded(data).translate(_PLAIN).encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # DOS ends a file so


def _decoded(data: bytes) -> str:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        encodings = ["utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"]
    # A legacy code page can differ from Windows-1252 only in the letters of names.
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            if "\0" not in (text := data.decode(encoding)):
                return text
        except UnicodeError:
            continue
    raise InputError("this is not a text file, nor a binary format that sparsezv reads")


def read_text(path: Path) -> str:
    return as_utf8(read_bytes(path)).decode()


class _Interruptible(io.BufferedIOBase):
    """Passes what is written on to a stream, with a checkpoint after each `_PIECE`."""

    def __init__(self, stream: Any, path: Path) -> None:
        self._stream, self._path, self._size = stream, path, 0

    def tell(self) -> int:
        return self._size

    def write(self, data: Any) -> int:
        for start in range(0, len(data), _PIECE):
            before = self._size
            self._size += self._stream.write(data[start : start + _PIECE])
            if self._size // _PIECE > before // _PIECE:
                checkpoint(f"writing {self._path.name}")
        return len(data)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose content replaces `path` whole on success, compressed if the suffix asks."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        with draft.open("xb") as stream:
            packing: Any = nullcontext(stream)
            if path.suffix.lower() == ".gz":
                packing = gzip.GzipFile(path.stem, "wb", 4, stream, mtime=0)
            elif path.suffix.lower() == ".xz":
                packing = lzma.LZMAFile(stream, "wb", preset=1)  # noqa: SIM115
            with packing as packed:
                yield cast(IO[bytes], _Interruptible(packed, path))
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OutOfTimeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if os.path.exists(draft):
            draft.unlink()
