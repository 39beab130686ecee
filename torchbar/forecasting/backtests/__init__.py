"""Scores a network and its simple rivals on steps that they have not seen."""
