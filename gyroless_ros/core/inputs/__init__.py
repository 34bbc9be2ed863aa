"""Where sensor data enters: guards that the nodes and the offline path share."""
