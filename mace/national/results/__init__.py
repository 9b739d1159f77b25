"""What follows from a solved national model: errors, reliabilities and ratios."""
