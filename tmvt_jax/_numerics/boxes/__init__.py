"""The mass of a box in up to three dimensions, by fixed rules and closed forms. See `mass.py`."""
