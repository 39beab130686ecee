"""The distributions that a cell may follow, given the steps before it."""
