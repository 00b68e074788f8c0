"""An optional progress bar. Only a call that asks for one has a host callback in its loop."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
from jax import Array

_open_bars: list[Any] = []


@contextmanager
def progress_bar(show: bool, total: int | None, unit: str) -> Iterator[None]:
    if not show:
        yield
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: install the extra 'progress'") from None
    with tqdm(total=total, unit=f" {unit}", unit_scale=True) as bar:
        _open_bars.append(bar)
        try:
            yield
            jax.effects_barrier()
        finally:
            _open_bars.pop()


def _advance(amount: Any) -> None:
    if _open_bars:
        _open_bars[-1].update(int(amount))


def tick(amount: Array) -> None:
    jax.debug.callback(_advance, amount)
