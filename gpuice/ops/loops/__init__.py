"""Loop moves that keep the ice rule."""
