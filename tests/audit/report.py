"""Findings as text."""

from .verdicts import MISS, misses_of, score

HEADINGS = (
    *("problems", "refused", "warned", "compared", "within 2", "if sharp"),
    *("misses", "expected", "faults"),
)
FORMATS = ("d", ".1%", ".1%", "d", ".1%", ".1%", "d", ".2f", "d")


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
        "Scores": _table(findings),
    }
    return "\n\n".join("\n".join([title, *lines]) for title, lines in sections.items() if lines)


def _line(found, text):
    return f"{found.index:6} {found.family:14} {found.precision} {found.call}: {text}"


def _comparison(found, c):
    value, truth = f"{c.value:.9g} +- {c.error:.2g}", f"{c.truth:.9g} +- {c.judge_error:.2g}"
    return _line(found, f"{c.name} z = {c.z:.3g}: {value}, judge {truth}")


def _misses(findings):
    return [_comparison(found, c) for found in findings for c in misses_of(found)]


def _faults(findings):
    return [_line(found, fault[:200]) for found in findings for fault in found.faults]


def _table(findings):
    lines = [" " * 24 + "".join(f"{heading:>9}" for heading in HEADINGS)]
    for fields in (("family", "precision"), ("call",), ("precision",), ()):
        groups = {}
        for found in findings:
            name = " ".join(getattr(found, field) for field in fields) or "total"
            groups.setdefault(name, []).append(found)
        for name, group in sorted(groups.items()):
            cells = (format(*cell) for cell in zip(score(group), FORMATS, strict=True))
            lines.append(f"{name:24}" + "".join(f"{c.replace('nan%', '-'):>9}" for c in cells))
        lines.append("")
    return lines
