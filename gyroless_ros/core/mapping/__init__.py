"""What outlasts the window: stored keyframes, and recognising them again."""
