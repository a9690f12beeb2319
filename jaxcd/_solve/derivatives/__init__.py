"""Derivatives of the optimum. Start reading at `implicit.py`."""
