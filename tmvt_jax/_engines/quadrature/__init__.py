"""Up to three rows, with no points: the rules of `_numerics/boxes`, and what they serve."""
