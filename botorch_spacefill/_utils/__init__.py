"""Private helpers that know nothing of kernels or measures."""
