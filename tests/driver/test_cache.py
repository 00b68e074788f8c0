"""Where `cache_programs` points JAX, who may write there, and how much stays."""

import os
import stat
from pathlib import Path

import jax
import pytest

import tmvt_jax as tmvt
from tmvt_jax._driver import traces

DIRECTORY = "jax_compilation_cache_dir"


@pytest.fixture(autouse=True)
def settings(monkeypatch, tmp_path):
    """Stands in for JAX's settings, so that JAX opens none of these places."""
    values = {DIRECTORY: None, "jax_compilation_cache_max_size": -1}
    assert values.keys() <= jax.config.values.keys()
    monkeypatch.setattr(type(jax.config), "values", values)
    monkeypatch.setattr(jax.config, "update", values.__setitem__)
    monkeypatch.setattr(traces, "folder", None)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    umask = os.umask(0o002)
    yield values
    os.umask(umask)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def programs(folder, count):
    """Each takes 0.3 GiB, though none of the disk. The first is the oldest."""
    files = [folder / f"jit_f-{k:064x}-cache" for k in range(count)]
    for k, file in enumerate(files):
        file.touch()
        os.truncate(file, int(0.3 * 2**30))
        os.utime(file, (1000 + k, 1000 + k))
    return files


def test_a_directory_that_jax_has_stays_unless_another_is_given(settings, tmp_path):
    (theirs := tmp_path / "theirs").mkdir(0o700)
    settings[DIRECTORY], files = str(theirs), programs(theirs, 5)
    tmvt.cache_programs()
    assert settings[DIRECTORY] == str(theirs)
    assert settings["jax_persistent_cache_min_compile_time_secs"] == 0
    assert all(file.exists() for file in files)
    tmvt.cache_programs("~/.cache/tmvt_jax")
    assert settings[DIRECTORY] == str(tmp_path / ".cache/tmvt_jax")


@pytest.mark.parametrize("url", ["gs://bucket/programs", "s3://bucket", "file:///programs"])
def test_a_url_is_passed_on_untouched(settings, tmp_path, url):
    tmvt.cache_programs(url)
    assert settings[DIRECTORY] == url
    tmvt.cache_programs()
    assert settings[DIRECTORY] == url
    with pytest.raises(ValueError, match="URL as a string"):
        tmvt.cache_programs(Path(url))
    assert not list(tmp_path.iterdir())


def test_new_directories_and_the_default_are_private(settings, tmp_path):
    (default := tmp_path / ".cache/tmvt_jax").mkdir(parents=True)
    assert mode(default) == 0o775
    tmvt.cache_programs()
    assert settings[DIRECTORY] == str(default)
    tmvt.cache_programs("new/programs")
    assert {mode(x) for x in (default, tmp_path / "new", tmp_path / "new/programs")} == {0o700}


@pytest.mark.parametrize("permissions", [0o775, 0o702, 0o755])
def test_a_directory_that_others_can_write_to_warns(tmp_path, permissions):
    (shared := tmp_path / "shared").mkdir()
    shared.chmod(permissions)
    with pytest.warns(UserWarning, match="chmod 700"):
        tmvt.cache_programs(shared)
    assert mode(shared) == permissions


def test_a_directory_that_others_can_only_read_does_not(settings, tmp_path):
    os.umask(0o022)
    (readable := tmp_path / "readable").mkdir()
    tmvt.cache_programs(readable)
    assert settings[DIRECTORY] == str(readable)


def test_the_least_recently_used_programs_go_and_nothing_else(tmp_path):
    files, other = programs(tmp_path, 5), tmp_path / "notes-cache"
    other.write_text("mine")
    os.utime(other, (0, 0))
    os.utime(files[0], (2000, 1000))  # It was read lately.
    tmvt.cache_programs(tmp_path)
    assert set(tmp_path.iterdir()) == {other, files[0], *files[3:]}
