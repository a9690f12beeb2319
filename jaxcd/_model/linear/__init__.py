"""Several linear constraints: how users write them, and the optimum within them."""
