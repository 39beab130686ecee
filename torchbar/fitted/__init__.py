"""What a network keeps of its fit, besides the weights."""
