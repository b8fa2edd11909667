"""What is learned from a clean recording, and the file that holds it."""
