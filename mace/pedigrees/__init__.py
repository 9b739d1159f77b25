"""From rows of ids to checked parent arrays."""
