"""The electrical model: admittances, meters and what they read."""
