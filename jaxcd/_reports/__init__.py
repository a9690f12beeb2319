"""Several studies side by side, for tables and plots."""
