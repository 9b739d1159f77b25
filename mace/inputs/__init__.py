"""Checked tables -> a model."""
