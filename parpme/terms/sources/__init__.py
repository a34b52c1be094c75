"""The terms s that do not depend on u."""
