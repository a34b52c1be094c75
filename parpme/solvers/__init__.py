"""The implicit stage: Newton's method, its linear systems and their preconditioners."""
