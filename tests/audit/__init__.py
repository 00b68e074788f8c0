"""A seeded audit on problems unlike the papers'. Run it with `python -m tests.audit`."""
