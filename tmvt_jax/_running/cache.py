"""Keep compiled programs on disk."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def cache_programs(directory: str | os.PathLike[str] = "~/.cache/tmvt_jax") -> None:
    """Keep compiled programs in `directory`, so that later processes need not compile them.

    This turns on JAX's persistent cache for the whole process, for programs however small. JAX
    runs what it finds there, so choose a directory that no one else can write to. It is safe to
    delete.

    Raises:
        OSError: If the directory cannot be made.
    """
    path = Path(directory).expanduser().resolve()
    path.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX looks at its settings only when it first compiles.
