"""Comparing models, and checking data against their assumptions."""
