"""How well a model knows its roads, which decides how well its impostors hide a vehicle."""

from impostor.model.counts import Counts

# Below this, the attacker was right in over a third of the batches; see docs/evaluation.md.
WEAK_BELOW = 0.65
REMEDIES = "more days or more vehicles, a larger --cell-size, or a sweep (docs/cache.md)"


def roads_known(published: Counts) -> float:
    """The share of a held-out vehicle's moves that a model of the other vehicles would list.

    Each vehicle is held out in turn: its move is known if enough others made it too. The first
    release did not note which roads only just had enough, so its models come out too strong.
    """
    listed, by_length = published.moves_by(0), published.tallies.get("habit_reach")
    made = max(listed + published.withheld_moves, by_length.count.sum() if by_length else 0, 1)
    return round(float(max(listed - published.marginal_moves, 0) / made), 4)


def weakness(strength: float) -> str | None:
    """A warning for a weak model."""
    if strength >= WEAK_BELOW:
        return None
    return (
        f"the model is weak: it knows {strength:.0%} of a new vehicle's moves, where it takes "
        f"{WEAK_BELOW:.0%}, so an LBS that knows the roads can often pick out the real vehicle. "
        f"The remedies are {REMEDIES}"
    )
