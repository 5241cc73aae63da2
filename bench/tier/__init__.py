"""What the SSD tier saves and costs. `make bench-tier` runs it."""
