"""What every part shares: compiled loops, threads, files and clocks."""
