"""How far to believe a fit: tests of edges, and reasons for doubt."""
