"""Carries out the decisions: fills, drops and audits the cache."""
