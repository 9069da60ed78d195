"""König et al.'s cluster tests, multi-step analysis and latency tests."""
