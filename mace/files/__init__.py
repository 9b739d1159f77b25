"""The only code that reads users' files and writes results."""
