"""Groups to test on, and a count of spans that shares no code with the planner."""

import random


def random_groups(seed, units=30, groups=12):
    """Groups, and an order that may repeat units and hold some that no group uses."""
    rng = random.Random(seed)
    names = [f"u{i}" for i in range(rng.randint(1, units))]
    members = {f"g{i}": rng.choices(names, k=rng.randint(1, 6)) for i in range(rng.randint(1, groups))}
    order = names + rng.choices(names, k=rng.choice([0, len(names) // 2]))
    return members, rng.sample(order, len(order))


def grid(side=64, patch=5):
    corners = [(row, column) for row in range(side - patch + 1) for column in range(side - patch + 1)]
    cells = [(i, j) for i in range(patch) for j in range(patch)]
    groups = {f"{row}+{column}": [f"{row + i}-{column + j}" for i, j in cells] for row, column in corners}
    return groups, [f"{row}-{column}" for row in range(side) for column in range(side)]


def naive_spans(groups, order, size=lambda unit: 1):
    """Walk the order. The best stretch that ends here starts at the stalest of the latest copies."""
    offsets, places = [0], {}
    for slot, unit in enumerate(order):
        offsets.append(offsets[-1] + size(unit))
        places.setdefault(unit, []).append(slot)
    found = {}
    for group, units in groups.items():
        wanted, latest, lengths = set(units), {}, []
        for slot in sorted(slot for unit in wanted for slot in places[unit]):
            latest[order[slot]] = slot
            if len(latest) == len(wanted):
                lengths.append(offsets[slot + 1] - offsets[min(latest.values())])
        found[group] = min(lengths)
    return found
