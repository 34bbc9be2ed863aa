"""The sliding window of the method `full`. Start at `sliding_window`."""
