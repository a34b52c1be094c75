"""Fields spread over ranks: who owns what, how it moves, and the kernels' compiler."""
