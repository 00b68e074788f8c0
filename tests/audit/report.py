"""Findings as text."""

import numpy as np

from .verdicts import MISS, error_ratios, flagged_rows, grouped, misses_of, score

HEADINGS = (
    *("problems", "refused", "warned", "compared", "within 2", "if sharp"),
    *("misses", "expected", "faults", "repeated", "ratio"),
)
FORMATS = ("d", ".1%", ".1%", "d", ".1%", ".1%", "d", ".2f", "d", "d", ".2f")
WIDTH = 38


def report(findings, everything=False):
    trusted = [found for found in findings if not found.warning]
    warned = [found for found in findings if found.warning]
    sections = {
        "Comparisons": [
            _comparison(found, c) for found in findings if everything for c in found.comparisons
        ],
        "Refusals": [_line(found, found.refusal[:110]) for found in findings if found.refusal],
        "Warnings": [_line(found, found.warning[:110]) for found in warned],
        "Misses and faults that came with a warning": _misses(warned) + _faults(warned),
        f"Misses beyond {MISS} standard errors, with status OK": _misses(trusted),
        "Faults, with status OK": _faults(trusted),
        "Rows of data that are flagged": _flagged(findings),
        "Reported over actual error, by n": _ratios(findings),
        "Scores": _table(findings),
    }
    for title in ("Refusals", "Warnings"):  # Every key of a problem would repeat its line.
        sections[title] = list(dict.fromkeys(sections[title]))
    return "\n\n".join("\n".join([title, *lines]) for title, lines in sections.items() if lines)


def _line(found, text):
    call = f"{found.call}, n = {found.n}" if found.n else found.call
    return f"{found.part} {found.index:<5} {found.family:14} {found.precision} {call}: {text}"


def _comparison(found, c):
    value, truth = f"{c.value:.9g} +- {c.error:.2g}", f"{c.truth:.9g} +- {c.judge_error:.2g}"
    return _line(found, f"{c.name} z = {c.z:.3g}: {value}, judge {truth}")


def _misses(findings):
    return [_comparison(found, c) for found in findings for c in misses_of(found)]


def _faults(findings):
    return [_line(found, fault[:200]) for found in findings for fault in found.faults]


def _table(findings):
    sized = [found for found in findings if found.n]
    lines = [" " * WIDTH + "".join(f"{heading:>9}" for heading in HEADINGS)]
    for among, *fields in (
        (findings, "part", "family", "precision"),
        (findings, "part", "call"),
        (sized, "part", "n"),
        (sized, "n"),
        (findings, "part"),
        (findings, "precision"),
        (findings,),
    ):
        for names, group in grouped(among, *fields).items():
            name = " ".join(x if isinstance(x, str) else f"n = {x}" for x in names) or "total"
            cells = (format(*cell) for cell in zip(score(group), FORMATS, strict=True))
            lines.append(
                f"{name:{WIDTH}}" + "".join(f"{'-' if 'nan' in c else c:>9}" for c in cells)
            )
        lines += [""] if among else []
    return lines


def _ratios(findings):
    """Each family's median at each n, and the number of problems behind it."""
    sized = [found for found in findings if found.n]
    sizes, lines = sorted({found.n for found in sized}), []
    for names, group in grouped(sized, "part", "family").items():
        ratios = (error_ratios([found for found in group if found.n == n]) for n in sizes)
        cells = (f"{np.median(x):.2f} ({len(x)})" if x else "-" for x in ratios)
        lines.append(f"{' '.join(names):{WIDTH}}" + "".join(f"{cell:>12}" for cell in cells))
    return [" " * WIDTH + "".join(f"{n:12}" for n in sizes), *lines] if lines else []


def _flagged(findings):
    groups = grouped([found for found in findings if found.rows], "family", "n")
    return [
        "{:14} n = {}: {} of {}".format(*names, *flagged_rows(group))
        for names, group in groups.items()
    ]
