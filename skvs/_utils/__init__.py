"""What does every layer need? Arrays, lazy values, messages and threads."""
