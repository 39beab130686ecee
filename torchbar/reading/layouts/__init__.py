"""From tables and arrays to `Events`, by what their rows and columns mean."""
