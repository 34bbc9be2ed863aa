"""A reconstruction as the files that 3D tools read. Start at `folder.py`."""
