"""A lab's models: listing, choosing, retraining and scoring them."""
