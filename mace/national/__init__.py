"""National evaluation: animal models on records, and Ducrocq's solver."""
