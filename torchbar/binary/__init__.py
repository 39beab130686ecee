"""The fit of binary events: its solver, its phases, and the tests of its edges."""
