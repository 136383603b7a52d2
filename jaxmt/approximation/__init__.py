"""A formula in: survey it, place the poles, and choose the size."""
