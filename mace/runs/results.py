"""How a result shows itself."""

from dataclasses import fields
from typing import Any

ERROR_TABLES = ("pev", "pev_se", "reliability", "reliability_se")


def short_repr(result: Any, sizes: str) -> str:
    """Its sizes, and the fields that it holds."""
    held = [each.name for each in fields(result) if getattr(result, each.name) is not None]
    return f"<{type(result).__name__} of {sizes}, with {', '.join(held)}>"
