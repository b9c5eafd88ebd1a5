"""The streaming descent, which moves the centres after each batch of rows and so needs few passes."""
