"""What happens to an animal between occasions."""
