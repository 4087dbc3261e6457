"""`suar-shares` as 12 mass-action reactions, the form in which the peers run fastest."""

Reaction = tuple[float, list[str], list[str]]


def start(people: int) -> dict[str, int]:
    return {name: round(people * share) for name, share in {"S": 0.6, "U": 0.2, "A": 0.1, "R": 0.1}.items()}


def reactions(people: int) -> list[Reaction]:
    """Return each reaction's constant, reactants and products."""
    by_contact = [(3, "S", "U", "UA"), (1, "U", "S", "SR"), (1, "A", "R", "SR"), (1, "R", "A", "UA")]
    alone = [(0.5, "U", "A"), (1, "U", "S"), (1, "A", "S"), (1, "R", "S")]
    return [
        *((rate / people, [old, peer], [new, peer]) for rate, old, new, peers in by_contact for peer in peers),
        *((rate, [old], [new]) for rate, old, new in alone),
    ]
