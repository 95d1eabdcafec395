"""In what form are the rows held? Read as numbers, made canonical, and summarized."""
