"""What asks a question with many trials."""
