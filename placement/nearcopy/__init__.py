"""nearcopy decides which cache holds which object, and proves how near to optimal that is.

The public API is what each package lists in ``__all__``. Everything else is private.
"""

from nearcopy.errors import InputError, NearcopyError

__all__ = ["InputError", "NearcopyError"]
