"""The cells that the equation holds on, as one rank sees them."""
