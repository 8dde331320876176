"""Chains from descriptions: component systems, and successor functions."""
