"""What every run needs: the compiled loop, an origin, room, memory and lanes."""
