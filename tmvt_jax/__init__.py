"""The truncated multivariate Student t and normal in JAX."""
