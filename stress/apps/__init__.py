"""Flask apps that the scenarios run under gunicorn."""
