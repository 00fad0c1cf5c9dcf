"""Changes that a user makes to stored cells."""
