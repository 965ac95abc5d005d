"""State feedback and output feedback."""
