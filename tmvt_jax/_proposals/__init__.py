"""The data that the kernel runs on: the minimax tilt, look-ahead, and the choice."""
