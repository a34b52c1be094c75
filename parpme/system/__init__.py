"""The terms put together: the equation, the state of a run, and the limits and accounts that follow from the terms."""
