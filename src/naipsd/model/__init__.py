"""A trained model: building it, and scoring with it."""
