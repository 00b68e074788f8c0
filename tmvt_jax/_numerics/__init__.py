"""Scalar special functions that are safe in tails, and dense linear algebra."""
