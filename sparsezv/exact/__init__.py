"""From a chain and a measure to linear systems, and from those to a certified solution."""
