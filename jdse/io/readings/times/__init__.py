"""When each reading was taken, and the frame that it belongs to."""
