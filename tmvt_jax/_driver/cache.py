"""Keep compiled programs on disk."""

import os
import re
from contextlib import suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from . import traces
from .values import warn_caller

_MOST_BYTES = 2**30
_PROGRAM = re.compile(r".*-[0-9a-f]{64}-cache")  # How JAX names its entries.


class _Default(str):
    """Tells a directory that was left out from one that was given."""


_DEFAULT = _Default("~/.cache/tmvt_jax")


def cache_programs(directory: str | os.PathLike[str] = _DEFAULT) -> None:
    """Keep compiled programs in `directory`, so that later processes need not compile them.

    This turns on JAX's persistent cache for the whole process, for programs however small, and
    keeps the traces of calls outside jit beside them. Each call deletes the least recently used
    beyond 1 GiB, and the whole is safe to delete. What is found there is run, so a new directory
    is made private, and one that others can write to gives a warning. A URL such as "gs://bucket"
    goes to JAX as it is.

    If no directory is given and JAX already has one, as from JAX_COMPILATION_CACHE_DIR, that one
    stays, and nothing in it is deleted.

    Raises:
        OSError: If the directory cannot be made.

    Note:
        This is the only call that changes a JAX setting. Traces are kept only on a CPU. If
        `jax_compilation_cache_max_size` is set, JAX's own limit holds in place of ours, and no
        traces are kept. Nor are they at a URL.

    Examples:
        >>> tmvt.cache_programs("compiled")
        >>> jax.config.jax_compilation_cache_dir.endswith("compiled")
        True
    """
    present = jax.config.values["jax_compilation_cache_dir"] if directory is _DEFAULT else None
    place = os.fspath(present or directory)
    traces.folder = None
    if "://" not in place:
        if re.match(r"\w{2,}:/", place):
            raise ValueError(f"directory is {place!r}. Pass a URL as a string: Path drops a slash")
        path = Path(place).expanduser().resolve()
        _make_private(path, is_ours=place is _DEFAULT)
        # With a limit of its own, JAX would take any other file there for one of its programs.
        if jax.config.values["jax_compilation_cache_max_size"] == -1:
            traces.folder = path
            if not present:
                _trim(path)
        place = str(path)
    jax.config.update("jax_compilation_cache_dir", place)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX looks at its settings only when it first compiles.


def _make_private(path: Path, *, is_ours: bool) -> None:
    """A caller's own directory may be shared on purpose, so its permissions are only checked."""
    for folder in (*reversed(path.parents), path):
        if not folder.is_dir():
            folder.mkdir(mode=0o700, exist_ok=True)
    if os.name != "posix":
        return
    if is_ours:
        with suppress(OSError):
            path.chmod(0o700)
    status, umask = path.stat(), os.umask(0o077)
    os.umask(umask)
    # Whoever may enter the directory may change the files that the umask leaves open.
    writers = status.st_mode | ((status.st_mode << 1) & ~umask)
    if writers & 0o022 or status.st_uid not in (0, os.getuid()):
        warn_caller(
            f"Other users can write to the programs in {path}, and JAX runs what it finds there. "
            "Choose a new directory, or make this one your own and run chmod 700 on it.",
            UserWarning,
        )


def _trim(path: Path) -> None:
    """JAX's own limit needs the package filelock, and fails on entries made without it."""
    programs = []
    for file in path.iterdir():
        with suppress(OSError):  # Another process may be trimming too.
            if _PROGRAM.fullmatch(file.name):
                status = file.stat()
                programs.append((max(status.st_atime, status.st_mtime), status.st_size, file))
    kept = 0
    for _, size, file in sorted(programs, reverse=True):
        if (kept := kept + size) > _MOST_BYTES:
            with suppress(OSError):
                file.unlink()
