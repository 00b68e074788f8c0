"""Describe the public surface as plain data, and list the ways in which one breaks another.

Run with a release on the path, this prints the table in that release's surface.py. Version 0.1.0 is
in this folder, and each later one in a folder of its own:

    PYTHONPATH=path/to/release python tests/released/describe.py > tests/released/v0_2_0/surface.py
    ruff format tests/released
"""

import enum
import importlib
import inspect

MODULES = ("", ".univariate", ".montecarlo", ".subgaussian", ".plots", ".numpyro")
MODULES += (".stats.multivariate_normal", ".stats.multivariate_t")
_SPECIAL_METHODS = ("__init__", "__call__")
_MARKS = {
    inspect.Parameter.POSITIONAL_ONLY: "/",
    inspect.Parameter.POSITIONAL_OR_KEYWORD: "",
    inspect.Parameter.VAR_POSITIONAL: "...",
    inspect.Parameter.KEYWORD_ONLY: "*",
    inspect.Parameter.VAR_KEYWORD: "**",
}


def surface():
    """A dict from each dotted public name to its kind and what callers rely on."""
    table = {}
    for suffix in MODULES:
        module = importlib.import_module(f"tmvt_jax{suffix}")
        for name in _public_names(module):
            table |= describe(f"{module.__name__}.{name}", getattr(module, name))
    return table


def _public_names(module):
    own = [k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__]
    return sorted(name for name in getattr(module, "__all__", own) if not name.startswith("_"))


def describe(name, value):
    if inspect.ismodule(value):
        return {name: ("module",)}
    if isinstance(value, property) or hasattr(value, "wrapped"):  # NumPyro's lazy properties
        return {name: ("property",)}
    if type(value).__module__.endswith(".constraints"):  # Its signature is NumPyro's to change.
        return {name: ("attribute",)}
    if not inspect.isclass(value):
        return {name: ("function", *_parameters(value)) if callable(value) else ("attribute",)}
    table, members = {name: ("class",)}, _members(value)
    if issubclass(value, enum.Enum):
        table |= {f"{name}.{k}": ("number", int(v)) for k, v in value.__members__.items()}
        members -= {*value.__members__, *_SPECIAL_METHODS}
    if issubclass(value, tuple):
        table[name] = ("tuple", *value._fields)
        members -= set(value._fields)
    for member in sorted(members):
        found = inspect.getattr_static(value, member)
        table |= describe(f"{name}.{member}", getattr(found, "__func__", found))
    return table


def _members(cls):
    """Those that this library defines, in the class itself or in a base."""
    bases = [cls, *(base for base in cls.__mro__ if base.__module__.startswith("tmvt_jax"))]
    names = {name for base in bases for name in vars(base)}
    return {name for name in names if not name.startswith("_") or name in _SPECIAL_METHODS}


def _parameters(function):
    """Each as "name" or "name=default", after the mark of its kind; "*" is keyword-only."""
    return [
        _MARKS[p.kind] + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def breaks(released, present):
    """The released names that are gone, or changed in a way that could break a caller."""
    return [
        f"{name}: was {was}, is {present.get(name)}"
        for name, was in released.items()
        if not _compatible(was, present.get(name, ("missing",)))
    ]


def _compatible(was, now):
    if not was[0] == now[0] == "function":
        return was == now
    # A parameter may gain a default, so read those that had none by their name alone.
    old = was[1:]
    new = [name if (name := p.partition("=")[0]) in old else p for p in now[1:]]
    old_in_order, new_in_order = ([p for p in ps if p[0] != "*"] for ps in (old, new))
    return (
        set(old) <= set(new)
        and new_in_order[: len(old_in_order)] == old_in_order
        and all("=" in p or p.startswith(("**", "...")) for p in set(new) - set(old))
    )


if __name__ == "__main__":
    version = importlib.import_module("tmvt_jax").__version__
    print(f'"""The surface of version {version}, from describe.py. Never edit an entry."""\n')
    print("RELEASED =", surface())
