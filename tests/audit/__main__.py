"""Audit the library against independent judges. The exit code is 1 if a target is not met."""

import argparse
import sys

from .families import FAMILIES
from .forms import LONG, SHARES, SHORT, family_of, make_case
from .report import report
from .run import keep_compiled_code, run
from .verdicts import failures


def parse_options():
    parser = argparse.ArgumentParser(prog="python -m tests.audit", description=__doc__)
    add = parser.add_argument
    add("--count", type=int, default=2000, help="take the problems with indices below this")
    add("--seed", type=int, default=0)
    add("--only", type=int, nargs="+", metavar="INDEX", help="show these problems in full")
    add("--family", choices=FAMILIES, help="keep this family's problems")
    add("--calls", choices=SHARES, nargs="+", default=list(SHARES), help="make only these calls")
    add("--no-outside", action="store_true", help="leave out the calls with outside=True")
    add("--short", action="store_true", help="use the shapes of the form that pytest runs")
    add("--jobs", type=int, default=1, help="processes to share the shapes between")
    return parser.parse_args()


def main():
    options = parse_options()
    form = SHORT if options.short else LONG
    indices = [
        i for i in options.only or range(options.count) if options.family in (None, family_of(i))
    ]
    calls = [call for call in options.calls if not (options.no_outside and "outside" in call)]
    for index in options.only or ():
        print(make_case(form, options.seed, index), end="\n\n")
    keep_compiled_code()
    findings = run(form, options.seed, indices, calls, options.jobs)
    reasons = failures(findings) if findings else ["no call was made"]
    print(report(findings, everything=bool(options.only)))
    print("\n".join(f"FAIL: {reason}" for reason in reasons) or "PASS")
    return bool(reasons)


if __name__ == "__main__":
    sys.exit(main())
