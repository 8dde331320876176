"""Importance sampling of Markov chains: proposals, estimators, exact moments and runs."""
