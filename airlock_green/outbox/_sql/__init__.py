"""The outbox's tables, and every statement that is sent to them."""
