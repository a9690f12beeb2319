"""Checking data as users hold it, and turning it into arrays."""
