"""Orientation from the vanishing points of straight lines, after Huttunen and Piché, 2012."""
