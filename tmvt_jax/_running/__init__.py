"""How work is run: uniform points, chunks, tallies, devices, threads and compiler hints."""
