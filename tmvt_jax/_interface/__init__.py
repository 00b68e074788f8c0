"""What every call shares with its caller: argument conversion, status codes and results."""
