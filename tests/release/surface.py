"""What programs may rely on, as text, and which changes to it break them.

A surface maps each item, such as `command plan --output`, to its traits, such as `takes a value`.
An item's owner is the item without its last word.
"""

REQUIRED = "required"
_HEADER = "# Written by scripts/record_release.py, under the release's own code. Never edit it.\n"


def to_text(surface):
    lines = (f"{item}: {', '.join(traits)}" if traits else item for item, traits in sorted(surface.items()))
    return _HEADER + "".join(f"{line}\n" for line in lines)


def from_text(text):
    lines = (line.partition(": ") for line in text.splitlines() if not line.startswith("#"))
    return {item: traits.split(", ") if traits else [] for item, _, traits in lines}


def breaks(released, today):
    """A line for each change that breaks a program written against ``released``."""
    found = []
    for item, traits in released.items():
        if item not in today:
            found.append(f"{item} is gone")
        elif lost := [trait for trait in traits if trait != REQUIRED and trait not in today[item]]:
            found.append(f"{item} has lost: {', '.join(lost)}")
    for item, traits in today.items():
        owner = item.rpartition(" ")[0]
        if REQUIRED in traits and owner in released and REQUIRED not in released.get(item, ()):
            found.append(f"{item} is newly required")
    return found
