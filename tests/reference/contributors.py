import numpy as np


def contributors(sire, dam, selected):
    """The pattern of T^-1, by a search of the moral graph for each row."""
    pattern = np.eye(len(selected), dtype=bool)
    for row, animal in enumerate(selected):
        present = set(selected[: row + 1])
        for each in range(animal, -1, -1):
            if each in present:
                present |= {sire[each], dam[each]} - {-1}
        families = [{each, sire[each], dam[each]} - {-1} for each in present]
        reached, passable = {animal}, present - set(selected[:row])
        while more := set().union(*(f for f in families if f & reached & passable)) - reached:
            reached |= more
        pattern[row] = np.isin(selected, list(reached))
    return pattern
