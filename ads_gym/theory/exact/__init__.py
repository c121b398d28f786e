"""Exact solutions of small markets, as Markov chains and Markov decision processes."""
