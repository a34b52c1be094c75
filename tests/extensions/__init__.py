"""Parts from outside the package, each in one small file. They use only what docs/extending.md describes."""
