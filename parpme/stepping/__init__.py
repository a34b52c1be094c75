"""Time steps: methods, their control, the guarantees, and the loop that joins them."""
