"""Running chapters, builds and sweeps, and publishing what they write."""
