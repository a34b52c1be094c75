"""The local terms and their slopes."""

from parpme.terms.local.search import Slopes
from parpme.terms.local.total import LocalTerms

__all__ = ["LocalTerms", "Slopes"]
