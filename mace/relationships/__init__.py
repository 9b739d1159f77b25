"""How the levels of a random effect are related. Each kind is a `Relationship`."""
