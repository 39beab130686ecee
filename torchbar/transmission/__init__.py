"""A course over time on some terms of a table of counts, such as those of transmission."""
