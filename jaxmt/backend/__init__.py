"""What exists only for the sake of JAX and XLA. Nothing here is mathematics."""
