"""Stores keyframes and places for longer than the window does, and recognises them again."""
