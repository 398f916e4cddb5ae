"""`jax.grad` of a result. docs/gradients.md has the method."""
