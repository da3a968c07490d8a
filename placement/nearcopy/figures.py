"""Numbers as the commands and the status page show them."""


def figure(number: float) -> str:
    """A number for people: thousands separated, with decimals only where they tell something."""
    return f"{number:,.0f}" if abs(number) >= 1000 else f"{number:.4g}"
