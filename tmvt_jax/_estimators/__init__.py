"""Probabilities, bounds and expectations, each with its error."""
