"""More cores for hits. Workers serve copies that the owner lends them, and pass all else to it.

The owner runs ``supervisor`` and ``lending``. A worker runs ``process``, ``routes``, ``borrowing``,
``passing`` and ``tally``. Between them lie a ``channel`` of ``messages``, and the ``board``.
"""
