"""Recognises the JSON in which EasyTPP keeps its event sequences."""

from collections.abc import Mapping
from typing import Any

TPP_TIME, TPP_NODE = "time_since_start", "type_event"


def holds_sequences(content: Any) -> bool:
    """Whether JSON content is in one of EasyTPP's forms."""
    if isinstance(content, list):
        first = next((item for item in content if isinstance(item, list | dict) and item), None)
        if isinstance(first, list):
            return isinstance(first[0], Mapping) and TPP_TIME in first[0]
        return isinstance(first, dict) and isinstance(first.get(TPP_TIME), list)
    return isinstance(content, dict) and any(map(holds_sequences, [[content], *content.values()]))
