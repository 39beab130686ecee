"""The report of a run: its refits, the numbers behind its pictures, and the page."""
