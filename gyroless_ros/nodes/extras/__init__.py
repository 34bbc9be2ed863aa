"""The nodes around the five: sources, sinks, tools and the other methods."""
