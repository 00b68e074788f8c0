"""Another platform's defaults, on the CPU."""

from contextlib import contextmanager
from unittest import mock

import jax

_IN_TRACE_KEYS = jax.make_user_context("cpu")  # So that no trace for a CPU is reused, or left.


@contextmanager
def as_on(platform, variant=None):
    """Each variant is traced anew."""
    with _IN_TRACE_KEYS((platform, variant)), mock.patch("jax.default_backend", lambda: platform):
        yield
