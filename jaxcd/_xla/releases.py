"""What the installed release of XLA can do."""

import jaxlib

_RELEASE = tuple(int(part) for part in jaxlib.__version__.split(".")[:2])

# From 0.12 XLA compiles loops of our size into one native function unasked. Older releases do
# so only for tiny bodies, and dispatch each operation of the others: about 20 times slower.
# They also fuse across optimization barriers.
OLD_XLA = _RELEASE < (0, 12)

# The compiler's options, and the attribute that asks for one native function, are internal to XLA.
# So they are set only in the releases in which they have been tested.
IS_TESTED = _RELEASE <= (0, 12)
HAS_OLD_EMITTERS = _RELEASE <= (0, 10)
