"""The guards that check and clean sensor data. The nodes and the offline tools share them."""
