"""Advertising accounts: importing one as a market, and describing the imported market."""
