"""Results -> tables, pages and figures."""
