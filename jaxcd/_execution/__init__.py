"""How a method's steps become compiled loops, and how those are run on cores and devices."""
