"""The explicit step, the implicit step, the time loop and the guarantees."""
