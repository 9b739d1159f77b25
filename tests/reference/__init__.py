"""Plain dense twins of the fast algorithms. They import nothing from the project."""
