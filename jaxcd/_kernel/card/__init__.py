"""A kernel on an NVIDIA card: its memory, its grid of threads, its PTX and its launch."""
