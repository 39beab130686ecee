"""The course of a whole fit: its phases, and then its checks and tests."""
