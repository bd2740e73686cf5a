"""Term lists in memory, and the compiled loops that pack and read them. No I/O."""
