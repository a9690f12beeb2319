"""What the installed release of XLA can do."""

import jaxlib

_RELEASE = tuple(int(part) for part in jaxlib.__version__.split(".")[:2])

# From 0.12 XLA compiles loops of our size into one native function unasked. Older releases do
# so only for tiny bodies, and dispatch each operation of the others: about 20 times slower.
# They also fuse across optimization barriers.
OLD_XLA = _RELEASE < (0, 12)

# The attribute that asks for one native function is internal to XLA, so it is set only in the
# releases in which it has been tested.
TAKES_SMALL_CALLS = _RELEASE <= (0, 12)
