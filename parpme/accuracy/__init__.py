"""The error of time stepping, found on a coarse copy of the problem: beforehand to set the steps, and afterwards."""
