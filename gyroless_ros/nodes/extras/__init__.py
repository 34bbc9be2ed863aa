"""The nodes besides the five stages: data sources, recorders, tools and other methods."""
