"""Bytes -> checked tables, and results -> disk."""
