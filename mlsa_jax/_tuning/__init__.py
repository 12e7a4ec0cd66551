"""What the paper leaves to its user: pilots, rates, allocation, gain and error estimates."""
