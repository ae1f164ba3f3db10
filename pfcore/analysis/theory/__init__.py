"""What the limit theorems assume and predict."""
