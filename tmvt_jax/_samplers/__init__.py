"""Exact draws by rejection, and approximate ones by Gibbs sampling."""
