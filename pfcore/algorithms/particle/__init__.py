"""The particle filters. Each is written once, as a Feynman-Kac model, and runs on both engines."""
