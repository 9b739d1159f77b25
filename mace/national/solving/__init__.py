"""From a national model to the solution of its equations."""
