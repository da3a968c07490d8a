"""The drives. Each has a folder, with its files and their index, and threads that make every call on it."""
