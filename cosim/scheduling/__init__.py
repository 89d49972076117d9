"""What a sample is worth: its value of information to those who hold it, and its Whittle index to one who polls."""
