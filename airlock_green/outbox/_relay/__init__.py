"""The relay: it claims stored effects, runs them and records what became of them."""
