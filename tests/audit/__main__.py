"""Audit the library against independent judges. The exit code is 1 if a target is not met."""

import argparse
import sys

from .parts import CALLS, PARTS, cases_of
from .report import report
from .run import keep_compiled_code, run
from .verdicts import failures

# Nothing may be fitted to this seed's problems, so that its figures can be quoted.
HELD_OUT_SEED = 2029


def parse_options():
    parser = argparse.ArgumentParser(prog="python -m tests.audit", description=__doc__)
    add = parser.add_argument
    add("--parts", choices=PARTS, nargs="+", default=list(PARTS), help="run only these parts")
    add("--seed", type=int, default=HELD_OUT_SEED, help="use 0 or 1 while you change the library")
    add("--share", type=float, default=1.0, help="take this share of each part's problems")
    add("--count", type=int, help="take each part's problems with indices below this")
    add("--only", type=int, nargs="+", metavar="INDEX", help="show these problems in full")
    add("--family", help="keep the problems of this family, as the report names it")
    add("--calls", choices=CALLS, nargs="+", default=CALLS, help="make only these calls")
    add("--no-outside", action="store_true", help="leave out the calls with outside=True")
    add("--short", action="store_true", help="use the form that pytest runs")
    add("--jobs", type=int, default=1, help="processes to share the shapes between")
    return parser.parse_args()


def main():
    options, cases = parse_options(), []
    for name in options.parts:
        count = options.count or round(options.share * PARTS[name].count(options.short))
        cases += cases_of(name, options.seed, options.only or range(count), options.short)
    cases = [(name, case) for name, case in cases if options.family in (None, case.family)]
    calls = [call for call in options.calls if not (options.no_outside and "outside" in call)]
    for name, case in cases if options.only else ():
        print(name, case, end="\n\n")
    keep_compiled_code()
    findings = run(cases, calls, options.jobs)
    reasons = failures(findings) if findings else ["no call was made"]
    print(report(findings, everything=bool(options.only)))
    print("\n".join(f"FAIL: {reason}" for reason in reasons) or "PASS")
    return bool(reasons)


if __name__ == "__main__":
    sys.exit(main())
