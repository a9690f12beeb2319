"""The interior-point method, for every other problem. Start reading at `method.py`."""
