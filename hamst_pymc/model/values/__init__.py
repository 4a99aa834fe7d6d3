"""What happens to the values before the model sees them."""
