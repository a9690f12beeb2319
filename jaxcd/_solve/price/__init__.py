"""The search on the price, for one total and goods that do not interact."""
