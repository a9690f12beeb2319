"""The interior-point method, for every other problem. Start reading at `search.py`."""
