"""What every folder builds on: checks, rows and snapshots, memory, and saved state."""
